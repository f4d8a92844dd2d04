package httpapi

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"os"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/wakurouter/wakurouter/transport/internal/limit"
	"github.com/wakurouter/wakurouter/transport/internal/socket"
)

// steadyListener gives connections whose replies may take any time while they move.
// The standard server's own WriteTimeout bounds a reply's whole length.
type steadyListener struct {
	net.Listener
	crowd  *crowd
	cutOff *prometheus.CounterVec
	// closed ends a wait for room.
	closed     context.Context
	markClosed context.CancelFunc
}

func newSteadyListener(listener net.Listener, crowd *crowd, cutOff *prometheus.CounterVec) steadyListener {
	closed, markClosed := context.WithCancel(context.Background())
	return steadyListener{listener, crowd, cutOff, closed, markClosed}
}

func (l steadyListener) Close() error {
	l.markClosed()
	return l.Listener.Close()
}

func (l steadyListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	raw := conn
	if secure, is := conn.(*tls.Conn); is {
		raw = secure.NetConn()
	}
	if tcp, is := raw.(syscall.Conn); is {
		socket.LimitUnsent(tcp) // or progress would show only a megabyte at a time
	}
	guest := l.crowd.enter(raw, l.closed.Done()) // raw, since closing TLS waits for the client
	if guest == nil {
		return nil, errors.Join(net.ErrClosed, raw.Close())
	}
	return &steadyConn{Conn: conn, guest: guest, cutOff: l.cutOff}, nil
}

type steadyConn struct {
	net.Conn
	guest  *guest
	cutOff *prometheus.CounterVec
}

func withGuest(ctx context.Context, conn net.Conn) context.Context {
	return context.WithValue(ctx, guestKey{}, conn.(*steadyConn).guest)
}

func (c *steadyConn) Close() error {
	defer c.guest.leave()
	return c.Conn.Close()
}

// Write counts a failure once, since the server writes nothing more after one.
func (c *steadyConn) Write(data []byte) (int, error) {
	n, err := limit.WriteSteps(c.Conn, data, func() {
		c.guest.moves()
		_ = c.SetWriteDeadline(time.Now().Add(writeTimeout))
	})
	if errors.Is(err, os.ErrDeadlineExceeded) {
		c.cutOff.WithLabelValues("stalled").Inc()
	} else if err != nil {
		c.cutOff.WithLabelValues("left").Inc()
	}
	return n, err
}
