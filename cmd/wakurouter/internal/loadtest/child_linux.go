package loadtest

import "syscall"

// childAttributes keep Ctrl-C from the node, so that the run can settle, and end
// the node even if the tester is killed.
func childAttributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
}
