package socket

import (
	"syscall"

	"golang.org/x/sys/unix"
)

// maxUnsent does not count the bytes in flight, so it costs no throughput.
const maxUnsent = 64 << 10

// LimitUnsent bounds what waits in the kernel for a peer that is slow or gone.
// That would else grow to 4 MiB a socket, outside the node's budget, and be lost
// with the connection. A socket that refuses the option works without it.
func LimitUnsent(socket syscall.Conn) {
	if raw, err := socket.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, maxUnsent)
		})
	}
}
