package proxy

import (
	"bytes"
	"net"
	"net/netip"
	"syscall"
	"time"

	proxyproto "github.com/pires/go-proxyproto"
)

// socket is what the node and libp2p use of a TCP connection.
type socket interface {
	net.Conn
	syscall.Conn
	SetLinger(seconds int) error
	SetKeepAlive(on bool) error
	SetKeepAlivePeriod(period time.Duration) error
}

// forwarded is a trusted proxy's connection, under its client's address.
type forwarded struct {
	socket
	client netip.AddrPort
	// unread came in with the proxy's header.
	unread []byte
}

func (c *forwarded) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(c.client) }

func (c *forwarded) Read(p []byte) (int, error) {
	if len(c.unread) == 0 {
		return c.socket.Read(p)
	}
	n := copy(p, c.unread)
	if c.unread = c.unread[n:]; len(c.unread) == 0 {
		c.unread = nil
	}
	return n, nil
}

// Interposes tells whoever would read the descriptor itself that it would miss some bytes.
func (c *forwarded) Interposes() bool { return len(c.unread) > 0 }

// maxWatched bounds how far into a connection a proxy's header is looked for.
const maxWatched = 4 << 10

// watched is a connection from a near sender that is not trusted. Its bytes pass
// unchanged, and the first ones show whether the sender is a proxy.
type watched struct {
	socket
	trust *Trust
	first []byte
	done  bool
}

func (c *watched) Read(p []byte) (int, error) {
	n, err := c.socket.Read(p)
	if !c.done && n > 0 {
		c.first = append(c.first, p[:min(n, maxWatched-len(c.first))]...)
		if c.done = c.judge(); c.done {
			c.first = nil
		}
	}
	return n, err
}

// Interposes holds until the connection has seen enough.
func (c *watched) Interposes() bool { return !c.done }

// judge reports whether it has seen enough.
func (c *watched) judge() bool {
	switch {
	case bytes.HasPrefix(c.first, proxyproto.SIGV1) || bytes.HasPrefix(c.first, proxyproto.SIGV2):
		c.trust.noteUntrusted(senderOf(c).Addr(), "the PROXY protocol")
	case bytes.HasPrefix(proxyproto.SIGV2, c.first):
		return false
	case !beginsText(c.first[0]):
	case bytes.Contains(bytes.ToLower(c.first), []byte("\nx-forwarded-for:")):
		c.trust.noteUntrusted(senderOf(c).Addr(), forwardedFor)
	default:
		return len(c.first) == maxWatched || bytes.Contains(c.first, []byte("\r\n\r\n"))
	}
	return true
}

func senderOf(conn net.Conn) netip.AddrPort {
	address, _ := conn.RemoteAddr().(*net.TCPAddr) // nil gives the zero value, which is in no range
	return unmapped(address.AddrPort())
}
