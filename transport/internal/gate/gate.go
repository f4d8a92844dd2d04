// Package gate decides which connections and streams a libp2p host takes. It
// stands in for go-libp2p's resource manager, which is sized for a few hundred
// peers, costs memory for each, and lets silent sockets keep good peers out.
package gate

import (
	"container/list"
	"errors"
	"io"
	"net/netip"
	"sync"
	"syscall"

	"github.com/libp2p/go-libp2p/core/control"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/wakurouter/wakurouter/transport/internal/limit"
	"github.com/wakurouter/wakurouter/transport/internal/socket"
)

// Config holds the limits. None may be zero.
type Config struct {
	// Connections bounds those that have finished their handshake.
	Connections int
	// Handshakes is the least room for those that have not. They may also use any
	// room that Connections has left. When all is taken, the oldest gives way.
	Handshakes int
	// PerAddress bounds the connections from one IPv4 address or IPv6 /56.
	// Loopback is exempt, since a local proxy that is not trusted makes every peer come from there.
	PerAddress int
	// Streams bounds the inbound streams of all peers, but each may always have a few.
	Streams int
	// Trusted peers are dialled without a Permit, and are let in past Connections.
	Trusted map[peer.ID]bool
	// IsInvited tells further peers that are let in past Connections. It may be nil.
	IsInvited func(peer.ID) bool
	// Refused is told the reason for each refusal.
	Refused func(reason string)
}

const assuredStreams = 8

// Gate is both a network.ResourceManager and a connmgr.ConnectionGater.
type Gate struct {
	network.NullResourceManager
	config Config

	mu          sync.Mutex
	established int
	handshaking list.List
	// accepted carries each socket from InterceptAccept to OpenConnection.
	accepted     map[string]io.Closer
	perAddress   map[netip.Prefix]int
	streams      map[peer.ID]int
	totalStreams int
	permits      map[peer.ID]func(ma.Multiaddr) bool
}

// New returns a gate.
func New(config Config) *Gate {
	return &Gate{
		config: config, accepted: map[string]io.Closer{}, perAddress: map[netip.Prefix]int{}, streams: map[peer.ID]int{},
		permits: map[peer.ID]func(ma.Multiaddr) bool{},
	}
}

func (g *Gate) refuse(reason string) error {
	g.config.Refused(reason)
	return errors.Join(errors.New(reason), network.ErrResourceLimitExceeded)
}

// InterceptAccept keeps the socket, so that its handshake can be cut short.
func (g *Gate) InterceptAccept(conn network.ConnMultiaddrs) bool {
	if raw, can := conn.(syscall.Conn); can {
		socket.LimitUnsent(raw)
	}
	if closer, can := conn.(io.Closer); can {
		g.mu.Lock()
		defer g.mu.Unlock()
		g.accepted[conn.RemoteMultiaddr().String()] = closer
	}
	return true
}

// OpenConnection admits a connection to its handshake.
func (g *Gate) OpenConnection(direction network.Direction, _ bool, remote ma.Multiaddr) (network.ConnManagementScope, error) {
	if direction == network.DirOutbound {
		return &network.NullScope{}, nil
	}
	c := &connection{gate: g, origin: originOf(remote)}
	g.mu.Lock()
	defer g.mu.Unlock()
	c.socket = g.accepted[remote.String()]
	delete(g.accepted, remote.String())

	if c.origin.IsValid() && g.perAddress[c.origin] >= g.config.PerAddress {
		return nil, g.refuse("too_many_from_address")
	}
	if oldest := g.handshaking.Front(); oldest != nil && g.established+g.handshaking.Len() >= g.config.Connections+g.config.Handshakes {
		g.config.Refused("slow_handshake")
		oldest.Value.(*connection).evict()
	}
	g.perAddress[c.origin]++
	c.inLine = g.handshaking.PushBack(c)
	return c, nil
}

// originOf returns the addresses that count as one, or nothing for loopback.
func originOf(remote ma.Multiaddr) netip.Prefix {
	ip, _ := manet.ToIP(remote)
	address, _ := netip.AddrFromSlice(ip)
	if address.Unmap().IsLoopback() {
		return netip.Prefix{}
	}
	return limit.NetworkOf(address)
}

type connection struct {
	network.NullScope
	gate        *Gate
	origin      netip.Prefix
	socket      io.Closer
	inLine      *list.Element
	established bool
	done        bool
}

// PeerScope is nil until SetPeer, which is how libp2p knows to call that.
func (c *connection) PeerScope() network.PeerScope {
	c.gate.mu.Lock()
	defer c.gate.mu.Unlock()
	if !c.established {
		return nil
	}
	return &c.NullScope
}

// SetPeer ends the handshake.
func (c *connection) SetPeer(id peer.ID) error {
	g := c.gate
	g.mu.Lock()
	defer g.mu.Unlock()
	switch {
	case c.done:
		return network.ErrResourceScopeClosed
	case c.established:
		return nil
	case g.established >= g.config.Connections && !g.config.Trusted[id] && (g.config.IsInvited == nil || !g.config.IsInvited(id)):
		return g.refuse("node_full")
	}
	g.handshaking.Remove(c.inLine)
	c.established, c.socket, c.inLine = true, nil, nil
	g.established++
	return nil
}

func (c *connection) Done() {
	c.gate.mu.Lock()
	defer c.gate.mu.Unlock()
	c.release()
}

func (c *connection) evict() {
	if c.socket != nil {
		_ = c.socket.Close() // its handshake then fails, which is the point
	}
	c.release()
}

func (c *connection) release() {
	g := c.gate
	if c.done {
		return
	}
	c.done = true
	if c.established {
		g.established--
	} else {
		g.handshaking.Remove(c.inLine)
	}
	decrement(g.perAddress, c.origin)
}

// OpenStream admits a stream.
func (g *Gate) OpenStream(id peer.ID, direction network.Direction) (network.StreamManagementScope, error) {
	if direction == network.DirOutbound {
		return &network.NullScope{}, nil
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.totalStreams >= g.config.Streams && g.streams[id] >= assuredStreams {
		return nil, g.refuse("too_many_streams")
	}
	g.streams[id]++
	g.totalStreams++
	return &stream{gate: g, peer: id}, nil
}

type stream struct {
	network.NullScope
	gate *Gate
	peer peer.ID
	done bool
}

func (s *stream) Done() {
	s.gate.mu.Lock()
	defer s.gate.mu.Unlock()
	if !s.done {
		s.done = true
		s.gate.totalStreams--
		decrement(s.gate.streams, s.peer)
	}
}

func decrement[K comparable](counts map[K]int, key K) {
	if counts[key]--; counts[key] == 0 {
		delete(counts, key)
	}
}

// InterceptSecured leaves the decision to SetPeer.
func (*Gate) InterceptSecured(network.Direction, peer.ID, network.ConnMultiaddrs) bool { return true }

// InterceptUpgraded allows every connection that has come so far.
func (*Gate) InterceptUpgraded(network.Conn) (bool, control.DisconnectReason) { return true, 0 }
