package client

import (
	"context"
	"io"
	"net"
	"sync/atomic"
	"syscall"

	"github.com/libp2p/go-libp2p/core/network"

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

// shallowDialer opens sockets that queue little, so that what was written has all but left.
type shallowDialer struct{}

func (d shallowDialer) Dial(network, address string) (net.Conn, error) {
	return d.DialContext(context.Background(), network, address)
}

func (shallowDialer) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, network, address)
	if tcp, is := conn.(syscall.Conn); is {
		socket.LimitUnsent(tcp)
	}
	return conn, err
}
