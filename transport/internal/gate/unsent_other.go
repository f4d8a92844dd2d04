//go:build !linux

package gate

import "syscall"

// limitUnsent has nothing to do: only on Linux does the option hold writes back.
func limitUnsent(syscall.Conn) {}
