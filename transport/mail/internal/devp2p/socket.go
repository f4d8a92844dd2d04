package devp2p

import (
	"net"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/wakurouter/wakurouter/transport/internal/limit"
	sockets "github.com/wakurouter/wakurouter/transport/internal/socket"
)

// socket counts traffic, gives a packet any time while it moves, and refuses a huge
// frame once its header has arrived.
type socket struct {
	net.Conn
	timeout   time.Duration
	steps     limit.StepReader
	in, out   atomic.Uint64
	maxBuffer int
}

func newSocket(raw net.Conn, timeout time.Duration) *socket {
	if tcp, is := raw.(syscall.Conn); is {
		sockets.LimitUnsent(tcp) // or progress would show only a megabyte at a time
	}
	s := &socket{Conn: raw, timeout: timeout, maxBuffer: 4 * maxHelloSize}
	s.steps = limit.StepReader{Reader: raw, OnStep: s.awaitMore}
	return s
}

// awaitMore gives the peer the timeout afresh. A closed socket fails the read too.
func (s *socket) awaitMore() { _ = s.SetReadDeadline(time.Now().Add(s.timeout)) }

func (s *socket) Read(buffer []byte) (int, error) {
	// rlpx has no limit below 16 MiB, but it sizes its buffer by the header, and
	// a legal frame never makes it this large.
	if len(buffer) > s.maxBuffer {
		return 0, ErrOversized
	}
	n, err := s.steps.Read(buffer)
	s.in.Add(uint64(n))
	return n, err
}

func (s *socket) Write(data []byte) (int, error) {
	return limit.WriteSteps(limit.Tally(s.Conn, &s.out), data, func() { _ = s.SetWriteDeadline(time.Now().Add(s.timeout)) })
}
