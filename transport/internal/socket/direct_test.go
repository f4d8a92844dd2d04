package socket

import (
	"net"
	"testing"

	"golang.org/x/net/nettest"
)

func TestDirectConnIsAnOrdinaryConn(t *testing.T) {
	nettest.TestConn(t, func() (a, b net.Conn, stop func(), err error) {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return nil, nil, nil, err
		}
		defer listener.Close()
		if a, err = net.Dial("tcp", listener.Addr().String()); err != nil {
			return nil, nil, nil, err
		}
		if b, err = listener.Accept(); err != nil {
			return nil, nil, nil, err
		}
		return direct(a), direct(b), func() { _, _ = a.Close(), b.Close() }, nil
	})
}

// readAhead has taken bytes from its socket, as a proxy's connection has with its header.
type readAhead struct{ *net.TCPConn }

func (readAhead) Buffered() int { return 1 }

func TestAConnThatHasReadAheadIsNotBypassed(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	socket, err := net.DialTCP("tcp", nil, listener.Addr().(*net.TCPAddr))
	if err != nil {
		t.Fatal(err)
	}
	defer socket.Close()
	if conn := net.Conn(readAhead{socket}); direct(conn) != conn {
		t.Error("its bytes would be lost")
	}
}
