package transport

import (
	"context"
	"net/netip"
	"slices"

	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/control"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/enr"
	"github.com/wakurouter/wakurouter/transport/internal/limit"
	"github.com/wakurouter/wakurouter/transport/internal/manager"
	"github.com/wakurouter/wakurouter/transport/internal/push"
	"github.com/wakurouter/wakurouter/transport/internal/walker"
)

// The doors of the libp2p side, as the metric of refusals names them.
const (
	doorLibp2p = "libp2p"
	doorDial   = "dial"
	doorDiscv5 = "discv5"
)

func (s *Server) doorkeeper() messages.Doorkeeper { return DoorkeeperOf(s.node.Service) }

func (s *Server) refuses(conn network.Conn) bool {
	return s.doorkeeper().Refuses(doorLibp2p, conn.RemotePeer().String(), limit.AddressAt(conn.RemoteMultiaddr()))
}

// enforceBans holds on any host, since it needs no gater: libp2p tells of a connection before it
// takes a stream from it.
func (s *Server) enforceBans() {
	turnAway := func(_ network.Network, conn network.Conn) {
		if s.refuses(conn) {
			_ = conn.CloseWithError(push.CodeOf(messages.CloseBanned)) // it is gone either way
		}
	}
	swarm, notifiee := s.host.Network(), &network.NotifyBundle{ConnectedF: turnAway}
	swarm.Notify(notifiee)
	leave := s.doorkeeper().Attend(s.sweep)
	s.tasks.Go(func() {
		<-s.ctx.Done()
		leave()
		swarm.StopNotify(notifiee)
	})
	for _, conn := range swarm.Conns() { // a host of the caller's may have some
		turnAway(swarm, conn)
	}
}

func (s *Server) sweep(reason messages.CloseReason, isMeant func(string, netip.Addr) bool) {
	for _, conn := range s.host.Network().Conns() {
		if isMeant(conn.RemotePeer().String(), limit.AddressAt(conn.RemoteMultiaddr())) {
			s.connections.of(conn).link.Close(reason)
		}
	}
}

// banningGater spares the node's own host the handshake with a banned address, and sees
// where a name leads before it is dialled.
type banningGater struct {
	connmgr.ConnectionGater
	server *Server
}

func (g banningGater) InterceptAccept(conn network.ConnMultiaddrs) bool {
	return !g.server.doorkeeper().Refuses(doorLibp2p, "", limit.AddressAt(conn.RemoteMultiaddr())) && g.ConnectionGater.InterceptAccept(conn)
}

func (g banningGater) InterceptAddrDial(id peer.ID, address ma.Multiaddr) bool {
	return !g.server.doorkeeper().Refuses(doorDial, id.String(), limit.AddressAt(address)) && g.ConnectionGater.InterceptAddrDial(id, address)
}

func (g banningGater) InterceptUpgraded(conn network.Conn) (bool, control.DisconnectReason) {
	if g.server.refuses(conn) {
		return false, 0
	}
	return g.ConnectionGater.InterceptUpgraded(conn)
}

// connectUnlessBanned leaves out the addresses that are, and says so if that leaves none.
func (s *Server) connectUnlessBanned(ctx context.Context, to peer.AddrInfo) error {
	all := len(to.Addrs)
	to.Addrs = slices.DeleteFunc(slices.Clone(to.Addrs), func(address ma.Multiaddr) bool {
		return s.doorkeeper().Refuses(doorDial, to.ID.String(), limit.AddressAt(address))
	})
	if all > 0 && len(to.Addrs) == 0 {
		return manager.ErrBanned
	}
	return s.host.Connect(ctx, to)
}

// mayPassOn reports whether no ban covers the node of a record, or any of its addresses.
func (s *Server) mayPassOn(record *enr.Record) bool {
	return !slices.ContainsFunc(record.Addresses(), s.isBannedAt(record.ID()))
}

// isBannedAt returns the test of a peer's addresses.
func (s *Server) isBannedAt(id peer.ID) func(ma.Multiaddr) bool {
	return func(address ma.Multiaddr) bool { return s.doorkeeper().IsBanned(id.String(), limit.AddressAt(address)) }
}

// isKeptOut reports whether bans leave no way to a named peer. One from a tree is judged by its id.
func (s *Server) isKeptOut(id peer.ID) bool {
	given, found := s.given.list.Load().find(id)
	if !found {
		return s.doorkeeper().IsBanned(id.String(), netip.Addr{})
	}
	return len(slices.DeleteFunc(slices.Clone(given.Addrs), s.isBannedAt(id))) == 0
}

func (s *Server) banWarnings() (warnings []*messages.Warning) {
	for _, id := range s.namedPeers() {
		if s.isKeptOut(id) {
			warnings = append(warnings, messages.Warnf("relay_peer_banned", "relay peer %s is both named and banned: lift the ban, or remove the peer", id))
		}
	}
	return warnings
}

// banningSocket keeps discv5 from hearing a banned address, and from writing to one.
type banningSocket struct {
	walker.PacketConn
	keeper messages.Doorkeeper
}

func (s banningSocket) ReadFromUDPAddrPort(packet []byte) (int, netip.AddrPort, error) {
	for {
		size, from, err := s.PacketConn.ReadFromUDPAddrPort(packet)
		if err != nil || !s.keeper.Refuses(doorDiscv5, "", from.Addr()) {
			return size, from, err
		}
	}
}

func (s banningSocket) WriteToUDPAddrPort(packet []byte, to netip.AddrPort) (int, error) {
	if s.keeper.Refuses(doorDiscv5, "", to.Addr()) {
		return 0, manager.ErrBanned
	}
	return s.PacketConn.WriteToUDPAddrPort(packet, to)
}
