//go:build !linux

package loadtest

import "syscall"

// childAttributes leave the node in the tester's process group, so that whatever
// ends the group ends both.
func childAttributes() *syscall.SysProcAttr { return nil }
