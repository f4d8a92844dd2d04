package loadtest

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"
)

// noticeTime is how late a peer learns that its link has ended. Its muxer then drops what is
// unread, though it has told the node that it has it, and that loss would not be the node's.
const noticeTime = time.Second

// socket is a link that can fail. Once dead it swallows what either side sends, while its TCP
// goes on acknowledging, as a proxy's would.
type socket struct {
	net.Conn
	dead    atomic.Bool
	closed  chan struct{}
	closing sync.Once
}

func newSocket(conn net.Conn) *socket { return &socket{Conn: conn, closed: make(chan struct{})} }

func (s *socket) Read(buffer []byte) (n int, err error) {
	if !s.dead.Load() {
		n, err = s.Conn.Read(buffer)
	}
	if s.dead.Load() {
		n, err = 0, net.ErrClosed
	}
	if err != nil {
		select {
		case <-time.After(noticeTime):
		case <-s.closed:
		}
	}
	return n, err
}

// Write leaves it to Read to report the link's end.
func (s *socket) Write(data []byte) (int, error) {
	if !s.dead.Load() {
		if n, err := s.Conn.Write(data); errors.Is(err, os.ErrDeadlineExceeded) {
			return n, err
		}
	}
	return len(data), nil
}

func (s *socket) Close() error {
	s.closing.Do(func() { close(s.closed) })
	if s.dead.Load() {
		return nil
	}
	return s.Conn.Close()
}

// hangUp ends the link, unless it is dead, in a way that the node sees.
func (s *socket) hangUp() {
	if !s.dead.Swap(true) {
		_ = s.Conn.Close()
	}
}

// die ends the link, and tells the node nothing.
func (s *socket) die() {
	s.dead.Store(true)
	_ = s.SetReadDeadline(time.Now())
}

// swallow reads a dead link until the node gives it up, or ctx is done.
func (s *socket) swallow(ctx context.Context) {
	defer s.Conn.Close()
	defer context.AfterFunc(ctx, func() { _ = s.Conn.Close() })()
	for err := os.ErrDeadlineExceeded; errors.Is(err, os.ErrDeadlineExceeded); {
		_ = s.SetReadDeadline(time.Time{})
		_, err = io.Copy(io.Discard, s.Conn)
	}
}
