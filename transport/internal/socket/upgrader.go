package socket

import (
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/transport"
	manet "github.com/multiformats/go-multiaddr/net"
)

// Upgrader tunes the sockets that libp2p's TCP transport accepts, after that has set their options.
func Upgrader(inner transport.Upgrader) transport.Upgrader { return upgrader{inner} }

type upgrader struct{ transport.Upgrader }

func (u upgrader) UpgradeGatedMaListener(t transport.Transport, inner transport.GatedMaListener) transport.Listener {
	return u.Upgrader.UpgradeGatedMaListener(t, listener{inner})
}

type listener struct{ transport.GatedMaListener }

func (l listener) Accept() (manet.Conn, network.ConnManagementScope, error) {
	conn, scope, err := l.GatedMaListener.Accept()
	if err != nil {
		return nil, nil, err
	}
	return Tune(conn), scope, nil
}
