//go:build !race

package socket

import (
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"unsafe"

	pool "github.com/libp2p/go-buffer-pool"
	"golang.org/x/sys/unix"
)

// readAhead is the most that one system call reads.
const readAhead = 16 << 10

// directCalls reads and writes without telling Go's scheduler of each system
// call. That is safe because the socket never blocks, and waiting is still left
// to the runtime's poller. Told of many short calls, the scheduler's monitor
// wakes every 20 µs to look for one that blocks, which is a tenth of a push.
type directCalls struct {
	conn net.Conn
	raw  syscall.RawConn
	// interposer is nil once reads may go past it.
	interposer Interposer
	// tryRead and tryWrite are made once, so that a call allocates nothing. They return false to wait.
	tryRead, tryWrite func(fd uintptr) bool

	received []byte
	readErr  error

	writing    sync.Mutex
	head, body []byte // what has yet to leave
	writeErr   error
}

func direct(conn net.Conn) calls {
	socket, isSocket := conn.(syscall.Conn)
	if !isSocket {
		return plainCalls{conn}
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return plainCalls{conn}
	}
	c := &directCalls{conn: conn, raw: raw}
	c.interposer, _ = conn.(Interposer)
	c.tryRead, c.tryWrite = c.receive, c.send
	return c
}

func (c *directCalls) read() ([]byte, error) {
	if c.interposer != nil && c.interposer.Interposes() {
		return plainCalls{c.conn}.read()
	}
	c.interposer = nil
	if err := c.raw.Read(c.tryRead); err != nil {
		return nil, err
	}
	received, err := c.received, c.readErr
	c.received, c.readErr = nil, nil
	return received, err
}

// receive keeps a buffer only if there is something in it.
func (c *directCalls) receive(fd uintptr) bool {
	buffer := pool.Get(readAhead)
	n, errno := uintptr(0), unix.EINTR
	for errno == unix.EINTR {
		n, _, errno = unix.RawSyscall6(unix.SYS_RECVFROM, fd, uintptr(unsafe.Pointer(&buffer[0])), readAhead, unix.MSG_DONTWAIT, 0, 0)
	}
	switch {
	case errno == unix.EAGAIN:
	case errno != 0:
		c.readErr = os.NewSyscallError("read", errno)
	case n == 0:
		c.readErr = io.EOF
	default:
		c.received = buffer[:n]
		return true
	}
	pool.Put(buffer)
	return errno != unix.EAGAIN
}

func (c *directCalls) write(head, body []byte) (int, error) {
	c.writing.Lock()
	defer c.writing.Unlock()
	c.head, c.body = head, body
	err := c.raw.Write(c.tryWrite)
	if err == nil {
		err = c.writeErr
	}
	written := len(head) + len(body) - len(c.head) - len(c.body)
	c.head, c.body, c.writeErr = nil, nil, nil
	return written, err
}

func (c *directCalls) send(fd uintptr) bool {
	for len(c.head)+len(c.body) > 0 {
		switch n, errno := sendOnce(fd, c.head, c.body); errno {
		case 0:
			ofHead := min(n, len(c.head))
			c.head, c.body = c.head[ofHead:], c.body[n-ofHead:]
		case unix.EINTR:
		case unix.EAGAIN:
			return false
		default:
			c.writeErr = os.NewSyscallError("write", errno)
			return true
		}
	}
	return true
}

func sendOnce(fd uintptr, head, body []byte) (int, syscall.Errno) {
	const flags = unix.MSG_DONTWAIT | unix.MSG_NOSIGNAL
	if len(head) == 0 {
		n, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, fd, uintptr(unsafe.Pointer(&body[0])), uintptr(len(body)), flags, 0, 0)
		return int(n), errno
	}
	parts := [2]unix.Iovec{{Base: &head[0]}, {Base: unsafe.SliceData(body)}}
	parts[0].SetLen(len(head))
	parts[1].SetLen(len(body))
	message := unix.Msghdr{Iov: &parts[0]}
	message.SetIovlen(len(parts))
	n, _, errno := unix.RawSyscall(unix.SYS_SENDMSG, fd, uintptr(unsafe.Pointer(&message)), flags)
	return int(n), errno
}
