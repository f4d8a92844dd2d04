//go:build unix

package pebble

import "syscall"

// openTables returns how many table files may stay open: all those of a 10 GB
// archive, if that leaves most of the process's descriptors for connections.
func openTables() int {
	var limit syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit); err != nil {
		return minOpenTables
	}
	return int(max(minOpenTables, min(limit.Cur/4, maxOpenTables)))
}
