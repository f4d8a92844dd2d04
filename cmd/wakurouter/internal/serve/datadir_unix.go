//go:build unix

package serve

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/textfile"
)

// isHeld reports whether another process has the data directory. It only asks, since to take the
// lock for a moment could turn away a node that is starting.
func isHeld(dataDir textfile.Path) bool {
	file, err := os.Open(filepath.Join(string(dataDir), "lock"))
	if err != nil {
		return false
	}
	defer file.Close()
	lock := syscall.Flock_t{Type: syscall.F_WRLCK}
	return syscall.FcntlFlock(file.Fd(), syscall.F_GETLK, &lock) == nil && lock.Type != syscall.F_UNLCK
}

// checkKeyOwner keeps root from making a key that the node's own user could not read.
func checkKeyOwner(dataDir textfile.Path) error {
	_, noKey := os.Stat(filepath.Join(string(dataDir), "node.key"))
	if info, err := os.Stat(string(dataDir)); err == nil && noKey != nil {
		if stat, is := info.Sys().(*syscall.Stat_t); is && os.Geteuid() == 0 && stat.Uid != 0 {
			return fmt.Errorf("%s belongs to user %d, who could not read a key made by root: run this as that user", dataDir, stat.Uid)
		}
	}
	return nil
}
