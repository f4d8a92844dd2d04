package pgtest

import "syscall"

// endWithParent stops the server also when the test is killed or times out.
func endWithParent(attributes *syscall.SysProcAttr) { attributes.Pdeathsig = syscall.SIGQUIT }
