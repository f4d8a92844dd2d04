//go:build !linux

package socket

import "syscall"

// LimitUnsent has nothing to do: only on Linux does the option hold writes back.
func LimitUnsent(syscall.Conn) {}
