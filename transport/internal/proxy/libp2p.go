package proxy

import (
	"errors"
	"net"

	"github.com/libp2p/go-libp2p/core/transport"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// Upgrader puts Listen between a libp2p transport's sockets and the host's gate.
func (t *Trust) Upgrader(inner transport.Upgrader, refused func(reason string)) transport.Upgrader {
	return upgrader{inner, t, refused}
}

type upgrader struct {
	transport.Upgrader
	trust   *Trust
	refused func(reason string)
}

func (u upgrader) GateMaListener(inner manet.Listener) transport.GatedMaListener {
	return u.Upgrader.GateMaListener(multiaddrListener{u.trust.Listen(manet.NetListener(inner), u.refused), inner.Multiaddr()})
}

// multiaddrListener stands in for manet's own wrapper, which would hide the socket's options.
type multiaddrListener struct {
	net.Listener
	address ma.Multiaddr
}

func (l multiaddrListener) Multiaddr() ma.Multiaddr { return l.address }

func (l multiaddrListener) Accept() (manet.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	if untouched, is := conn.(manet.Conn); is {
		return untouched, nil
	}
	if near, is := conn.(*watched); is {
		if same, has := near.socket.(manet.Conn); has { // so it needs no second pair of addresses
			return &multiaddrConn{near, same.LocalMultiaddr(), same.RemoteMultiaddr()}, nil
		}
	}
	local, localErr := manet.FromNetAddr(conn.LocalAddr())
	remote, remoteErr := manet.FromNetAddr(conn.RemoteAddr())
	if err := errors.Join(localErr, remoteErr); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return &multiaddrConn{conn.(wrapped), local, remote}, nil
}

// wrapped is a connection that Listen has not passed on as it was.
type wrapped interface {
	socket
	Interposes() bool
}

type multiaddrConn struct {
	wrapped
	local, remote ma.Multiaddr
}

func (c *multiaddrConn) LocalMultiaddr() ma.Multiaddr  { return c.local }
func (c *multiaddrConn) RemoteMultiaddr() ma.Multiaddr { return c.remote }
