package client

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"sync/atomic"
	"syscall"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/wakurouter/wakurouter/transport/internal/book"
	"github.com/wakurouter/wakurouter/transport/internal/limit"
	"github.com/wakurouter/wakurouter/transport/internal/socket"
)

// tallied adds what is read to a count.
type tallied struct {
	reader io.Reader
	count  *atomic.Uint64
}

func (t tallied) Read(buffer []byte) (int, error) {
	n, err := t.reader.Read(buffer)
	t.count.Add(uint64(n))
	return n, err
}

// meteredStream counts a request's bytes as they move, for it and for its connection.
type meteredStream struct {
	network.MuxedStream
	own, all *atomic.Uint64
}

func (s meteredStream) Read(buffer []byte) (int, error) {
	return tallied{tallied{s.MuxedStream, s.own}, s.all}.Read(buffer)
}

func (s meteredStream) Write(data []byte) (int, error) {
	return limit.WriteSteps(limit.Tally(limit.Tally(s.MuxedStream, s.own), s.all), data, func() {})
}

// meteredSocket counts what has left the muxer, which may be far less than was written to it.
type meteredSocket struct {
	net.Conn
	sent atomic.Uint64
}

func (s *meteredSocket) Write(data []byte) (int, error) {
	return limit.Tally(s.Conn, &s.sent).Write(data)
}

func (s *session) sent() uint64 { return s.socket.(*meteredSocket).sent.Load() }

// muxerQueue is what go-yamux takes before a write waits: 64 frames.
const muxerQueue = 64 * limit.Step

// progressOf returns the progress of a request that begins now, and whose stream counts
// in own. A large one is also moving while the muxer's queue drains.
func (s *session) progressOf(own *atomic.Uint64) func() uint64 {
	before := s.sent()
	return func() uint64 {
		moved := own.Load()
		if moved < limit.Step {
			return moved
		}
		return moved + min(s.sent()-before, moved+muxerQueue)
	}
}

// traffic grows while pushes, requests or answers move.
func (s *session) traffic() uint64 { return s.bulk.Load() + s.sent() }

// shallowDialer opens sockets that queue little, so that what was written has all but left.
type shallowDialer struct {
	barred book.Reach
	// checkAddress may be nil.
	checkAddress func(netip.Addr) error
}

func (d shallowDialer) Dial(network, address string) (net.Conn, error) {
	return d.DialContext(context.Background(), network, address)
}

func (d shallowDialer) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := (&net.Dialer{Control: d.check}).DialContext(ctx, network, address)
	if tcp, is := conn.(syscall.Conn); is {
		socket.LimitUnsent(tcp)
	}
	return conn, err
}

// check sees each address that a name has led to, before it is connected to.
func (d shallowDialer) check(_, address string, _ syscall.RawConn) error {
	to, _ := netip.ParseAddrPort(address)
	if d.barred != 0 && !(book.Anywhere &^ d.barred).Allows(to.Addr()) {
		return errors.New("the address is private or local, and whoever named it is not")
	}
	if d.checkAddress != nil {
		return d.checkAddress(to.Addr())
	}
	return nil
}
