package peerfaults

import (
	"io"
	"net"
	"strings"
	"sync/atomic"
	"testing"
)

// cable carries connections to a node until it is cut. After that it reads
// nothing, passes nothing on and closes nothing, like a phone in a tunnel.
type cable struct {
	address string
	cut     atomic.Bool
}

func portOf(address string) string { return strings.Split(address, "/")[4] }

func newCable(t *testing.T, node string) *cable {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	_, port, _ := net.SplitHostPort(listener.Addr().String())
	c := &cable{address: strings.Replace(node, "/tcp/"+portOf(node), "/tcp/"+port, 1)}
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			defer near.Close()
			far, err := net.Dial("tcp", "127.0.0.1:"+portOf(node))
			if err != nil {
				return
			}
			defer far.Close()
			_ = far.(*net.TCPConn).SetReadBuffer(32 << 10)
			go c.carry(near, far)
			go c.carry(far, near)
		}
	}()
	return c
}

func (c *cable) carry(to io.Writer, from io.Reader) {
	for buffer := make([]byte, 4<<10); ; {
		n, err := from.Read(buffer)
		if err != nil || c.cut.Load() {
			return
		}
		_, _ = to.Write(buffer[:n]) // The other direction notices a failure.
	}
}
