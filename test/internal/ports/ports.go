// Package ports gives tests ports that stay theirs while nothing listens on them.
package ports

import (
	"math/rand/v2"
	"net"
	"syscall"
	"testing"
)

// No common system hands out these ports to a listener on port 0 or to an outgoing connection.
const lowest, count = 21000, 11000

// Reserve returns a TCP port of loopback that no other test gets until this one ends.
// So a server can return to it after a restart, and nobody answers there meanwhile.
func Reserve(t testing.TB) int {
	t.Helper()
	loopback := net.IPv4(127, 0, 0, 1)
	var err error
	for range 1000 {
		port := lowest + rand.N(count)
		// The UDP port of the same number is a lock that all test processes see.
		var lock *net.UDPConn
		if lock, err = net.ListenUDP("udp4", &net.UDPAddr{IP: loopback, Port: port}); err != nil {
			continue
		}
		if err = unused(&net.TCPAddr{IP: loopback, Port: port}); err != nil {
			_ = lock.Close()
			continue
		}
		t.Cleanup(func() { _ = lock.Close() })
		return port
	}
	t.Fatalf("no free port: %v", err)
	return 0
}

func unused(address *net.TCPAddr) error {
	syscall.ForkLock.RLock() // a child would keep the listener open until its exec
	defer syscall.ForkLock.RUnlock()
	listener, err := net.ListenTCP("tcp4", address)
	if err != nil {
		return err
	}
	return listener.Close()
}
