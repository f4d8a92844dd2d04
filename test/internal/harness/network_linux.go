package harness

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// InOwnNetwork runs the test again in a network namespace that leads nowhere, and reports whether this
// is that run. Every port is free there, and a client that dials one of the addresses also comes from it.
// The run gets the environment's further variables.
func InOwnNetwork(t *testing.T, addresses []string, environment ...string) bool {
	t.Helper()
	const marker = "TEST_OWN_NETWORK"
	if os.Getenv(marker) != "" {
		giveLoopback(t, addresses)
		return true
	}
	t.Parallel()
	again := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$", "-test.timeout=5m")
	again.Env = append(append(os.Environ(), marker+"=1"), environment...)
	again.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNET,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
	}
	output, err := again.CombinedOutput()
	if again.ProcessState == nil {
		Missing(t, "cannot make a network namespace: "+err.Error())
	} else if err != nil {
		t.Errorf("%v\n%s", err, output)
	}
	return false
}

func giveLoopback(t *testing.T, addresses []string) {
	t.Helper()
	check := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	socket, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0)
	check(err)
	defer unix.Close(socket)
	up, err := unix.NewIfreq("lo")
	check(err)
	up.SetUint16(unix.IFF_UP)
	check(unix.IoctlIfreq(socket, unix.SIOCSIFFLAGS, up))
	for i, address := range addresses {
		alias, err := unix.NewIfreq(fmt.Sprint("lo:", i))
		check(err)
		check(alias.SetInet4Addr(netip.MustParseAddr(address).AsSlice()))
		check(unix.IoctlIfreq(socket, unix.SIOCSIFADDR, alias))
		check(alias.SetInet4Addr([]byte{255, 255, 255, 255}))
		check(unix.IoctlIfreq(socket, unix.SIOCSIFNETMASK, alias))
	}
}
