//go:build !race

package socket

import (
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// directConn reads and writes without telling Go's scheduler of each system
// call. That is safe because the socket never blocks, and waiting is still left
// to the runtime's poller. Told of many short calls, the scheduler's monitor
// wakes every 20 µs to look for one that blocks, which is a tenth of a push.
type directConn struct {
	net.Conn
	raw     syscall.RawConn
	in, out transfer
}

// transfer is the call in progress in one direction.
type transfer struct {
	mu     sync.Mutex
	buffer []byte
	moved  int
	errno  syscall.Errno
	// try is made once, so that a call allocates nothing. It returns false to wait.
	try func(fd uintptr) bool
}

func direct(conn net.Conn) net.Conn {
	socket, isSocket := conn.(syscall.Conn)
	if !isSocket {
		return conn
	}
	if ahead, reads := conn.(interface{ Buffered() int }); reads && ahead.Buffered() > 0 {
		return conn // those bytes are no longer in the socket
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return conn
	}
	c := &directConn{Conn: conn, raw: raw}
	c.in.try = func(fd uintptr) bool { return c.in.call(unix.SYS_RECVFROM, fd, 0) }
	c.out.try = func(fd uintptr) bool { return c.out.call(unix.SYS_SENDTO, fd, unix.MSG_NOSIGNAL) }
	return c
}

func (t *transfer) call(trap, fd, flags uintptr) bool {
	for {
		n, _, errno := unix.RawSyscall6(trap, fd, uintptr(unsafe.Pointer(&t.buffer[0])), uintptr(len(t.buffer)), flags|unix.MSG_DONTWAIT, 0, 0)
		if errno != unix.EINTR {
			t.moved, t.errno = int(n), errno
			return errno != unix.EAGAIN
		}
	}
}

// once moves some of a buffer that is not empty.
func (t *transfer) once(name string, poll func(func(uintptr) bool) error, buffer []byte) (int, error) {
	t.buffer = buffer
	err := poll(t.try)
	t.buffer = nil
	switch {
	case err != nil:
		return 0, err
	case t.errno != 0:
		return 0, os.NewSyscallError(name, t.errno)
	}
	return t.moved, nil
}

func (c *directConn) Read(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	c.in.mu.Lock()
	defer c.in.mu.Unlock()
	n, err := c.in.once("read", c.raw.Read, p)
	if n == 0 && err == nil {
		return 0, io.EOF
	}
	return n, err
}

func (c *directConn) Write(p []byte) (written int, err error) {
	c.out.mu.Lock()
	defer c.out.mu.Unlock()
	for written < len(p) && err == nil {
		var n int
		n, err = c.out.once("write", c.raw.Write, p[written:])
		written += n
	}
	return written, err
}
