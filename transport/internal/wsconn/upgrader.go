// Package wsconn carries inbound WebSocket connections. TLS and the HTTP upgrade stay with
// go-libp2p's listener. After them a connection drops that library's two buffers, and sends each
// frame in one of package socket's system calls.
package wsconn

import (
	"crypto/tls"
	"net"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/transport"
	"github.com/libp2p/go-libp2p/p2p/transport/websocket"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/wakurouter/wakurouter/transport/internal/socket"
)

// Upgrader stands on both sides of the listener of go-libp2p's WebSocket transport.
func Upgrader(inner transport.Upgrader) transport.Upgrader { return upgrader{inner} }

type upgrader struct{ transport.Upgrader }

func (u upgrader) GateMaListener(inner manet.Listener) transport.GatedMaListener {
	return beforeUpgrade{u.Upgrader.GateMaListener(inner)}
}

func (u upgrader) UpgradeGatedMaListener(t transport.Transport, inner transport.GatedMaListener) transport.Listener {
	return u.Upgrader.UpgradeGatedMaListener(t, afterUpgrade{inner})
}

// ticket brings a socket through the listener, which hides it but passes its scope on.
type ticket struct {
	network.ConnManagementScope
	socket *socket.Conn
}

type beforeUpgrade struct{ transport.GatedMaListener }

func (l beforeUpgrade) Accept() (manet.Conn, network.ConnManagementScope, error) {
	accepted, scope, err := l.GatedMaListener.Accept()
	if err != nil {
		return nil, nil, err
	}
	tuned := socket.Tune(accepted)
	return tuned, ticket{scope, tuned}, nil
}

type afterUpgrade struct{ transport.GatedMaListener }

// Accept loses no bytes with the buffers: the listener refuses an upgrade after which it has read any.
func (l afterUpgrade) Accept() (manet.Conn, network.ConnManagementScope, error) {
	accepted, scope, err := l.GatedMaListener.Accept()
	stock, isStock := accepted.(*websocket.Conn)
	held, isHeld := scope.(ticket)
	if !isStock || !isHeld {
		return accepted, scope, err
	}
	var stream net.Conn = held.socket
	if secure, is := stock.NetConn().(*tls.Conn); is {
		stream = secure
	}
	return &conn{Conn: stream, socket: held.socket, local: stock.LocalMultiaddr(), remote: stock.RemoteMultiaddr()}, held.ConnManagementScope, nil
}
