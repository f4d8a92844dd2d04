// Package socket tunes the TCP sockets under libp2p connections. It changes nothing on the wire.
// On Linux a socket makes cheaper system calls, and holds no buffer while it waits.
package socket

import (
	"io"
	"sync"

	pool "github.com/libp2p/go-buffer-pool"
	manet "github.com/multiformats/go-multiaddr/net"
)

// Conn is a socket that reads ahead, so that the layers above it need no buffers of their own.
type Conn struct {
	manet.Conn
	calls calls

	reading sync.Mutex
	// ahead is from the pool, and goes back once all of it is taken.
	ahead []byte
	taken int
}

// calls is a way to move a socket's bytes.
type calls interface {
	// read waits for some bytes, and returns them in a buffer from the pool. One call is in progress at most.
	read() ([]byte, error)
	// write sends head and then body, and returns how many bytes of both have left.
	write(head, body []byte) (int, error)
}

// Interposer is a wrapper around a socket that has a part in its first reads.
type Interposer interface {
	// Interposes reports whether the next read must go through the wrapper.
	Interposes() bool
}

// Awaiter is a connection on which a reader can wait with few calls on its stack. That counts for
// more than the reader's own stack: Go starts every goroutine with one of the average depth.
type Awaiter interface {
	// Await returns once the socket has bytes, or with the error that a read would meet.
	Await() error
}

// Tune takes over a socket's reads and writes.
func Tune(conn manet.Conn) *Conn { return &Conn{Conn: conn, calls: direct(conn)} }

func (c *Conn) Read(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	c.reading.Lock()
	defer c.reading.Unlock()
	if err := c.fill(); err != nil {
		return 0, err
	}
	n := copy(p, c.ahead[c.taken:])
	if c.taken += n; c.taken == len(c.ahead) {
		pool.Put(c.ahead)
		c.ahead, c.taken = nil, 0
	}
	return n, nil
}

// Await implements Awaiter.
func (c *Conn) Await() error {
	c.reading.Lock()
	defer c.reading.Unlock()
	return c.fill()
}

func (c *Conn) fill() (err error) {
	if c.ahead == nil {
		c.ahead, err = c.calls.read()
	}
	return err
}

func (c *Conn) Write(p []byte) (int, error) { return c.calls.write(nil, p) }

// WriteJoined writes a short head and then a body, and spends no system call or packet on the
// head alone. The caller keeps other writes from coming between them.
func WriteJoined(w io.Writer, head, body []byte) (int, error) {
	if c, is := w.(*Conn); is {
		return c.calls.write(head, body)
	}
	return writeCopied(w, head, body)
}
