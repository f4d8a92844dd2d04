package transport

import (
	"net/netip"
	"slices"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/network"
	libp2ptransport "github.com/libp2p/go-libp2p/core/transport"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/libp2p/go-libp2p/p2p/transport/websocket"

	"github.com/wakurouter/wakurouter/transport/internal/socket"
	"github.com/wakurouter/wakurouter/transport/internal/wsconn"
)

// Proxies are the reverse proxies whose word is taken for a client's address, which then counts
// for every limit and shows in every list. The zero value is none.
type Proxies struct {
	// A pointer keeps comparable the structs that hold one.
	ranges *[]netip.Prefix
}

// TrustProxies returns the proxies in some ranges. Each must add X-Forwarded-For or a PROXY
// header to all that it passes on, since a client could else send its own.
func TrustProxies(ranges ...netip.Prefix) Proxies {
	if len(ranges) == 0 {
		return Proxies{}
	}
	return Proxies{new(slices.Clone(ranges))}
}

// Ranges returns where the proxies are.
func (p Proxies) Ranges() []netip.Prefix {
	if p.ranges == nil {
		return nil
	}
	return slices.Clone(*p.ranges)
}

// transports are TCP and WebSocket, on which the gate sees a proxy's clients under their own addresses.
func (s *Server) transports() libp2p.Option {
	return libp2p.ChainOptions(
		libp2p.Transport(func(upgrader libp2ptransport.Upgrader, resources network.ResourceManager) (*tcp.TcpTransport, error) {
			return tcp.NewTCPTransport(socket.Upgrader(s.proxies.Upgrader(upgrader, s.refuseConnection)), resources, nil, tcp.DisableReuseport()) // a taken port must be an error
		}),
		libp2p.Transport(func(upgrader libp2ptransport.Upgrader, resources network.ResourceManager) (*websocket.WebsocketTransport, error) {
			return websocket.New(wsconn.Upgrader(s.proxies.Upgrader(upgrader, s.refuseConnection)), resources, nil, websocket.WithTLSConfig(s.config.TLS))
		}),
	)
}
