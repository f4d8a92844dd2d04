package httpapi

import (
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
	cutOff *prometheus.CounterVec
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
	return &steadyConn{Conn: conn, cutOff: l.cutOff}, nil
}

type steadyConn struct {
	net.Conn
	cutOff *prometheus.CounterVec
}

// Write counts a failure once, since the server writes nothing more after one.
func (c *steadyConn) Write(data []byte) (int, error) {
	n, err := limit.WriteSteps(c.Conn, data, func() { _ = c.SetWriteDeadline(time.Now().Add(writeTimeout)) })
	if errors.Is(err, os.ErrDeadlineExceeded) {
		c.cutOff.WithLabelValues("stalled").Inc()
	} else if err != nil {
		c.cutOff.WithLabelValues("left").Inc()
	}
	return n, err
}
