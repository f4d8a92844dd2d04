package transport

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	"golang.org/x/net/http/httpproxy"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/book"
	"github.com/wakurouter/wakurouter/transport/internal/manager"
)

const (
	// DefaultShardPeers is the size of a mesh.
	DefaultShardPeers = 6
	// MaxShardPeers is the most that Config.ShardPeers may be.
	MaxShardPeers = manager.MaxPlaces / 2
)

// Discovers reports whether the node is to dial peers that it has not been given by name.
func (c Config) Discovers() bool { return c.joinsNetwork() || c.AskForPeers }

// joinsNetwork reports whether discovery starts from anyone but the named peers.
func (c Config) joinsNetwork() bool {
	return c.Discv5.Start != nil || len(c.EntryNodes)+len(c.DNSDiscovery) > 0
}

func (c Config) checkDiscovery() error {
	switch {
	case c.ShardPeers < 0 || c.ShardPeers > MaxShardPeers:
		return fmt.Errorf("the peers to keep for each shard are at most %d, not %d", MaxShardPeers, c.ShardPeers)
	case c.AskForPeers && c.NoPeerExchange:
		return errors.New("peer exchange is off, so it cannot find peers")
	case c.DNSInterval < 0:
		return errors.New("the interval between reads of a DNS tree is negative")
	case (c.Discovers() || slices.ContainsFunc(c.Peers, IsTree)) && c.Host != nil:
		return errors.New("discovery needs the node's own host, since it cannot keep another from dialling private addresses")
	case c.Discv5.Start == nil && len(c.Discv5.Bootnodes) > 0:
		return errors.New("there are bootnodes, but discv5 is off")
	}
	return nil
}

func (s *Server) startManager() (err error) {
	if !s.config.Discovers() {
		return nil
	}
	if s.entryNodes, err = parsePeers(s.config.EntryNodes); err != nil {
		return fmt.Errorf("entry nodes: %w", err)
	}
	s.manager.Store(manager.Start(manager.Config{
		Network: managedNetwork{s}, Book: s.book, Cluster: s.node.Cluster, PerShard: cmp.Or(s.config.ShardPeers, DefaultShardPeers),
		EntryNodes: s.entryNodes, Excluded: func() []peer.ID { return append(s.namedPeers(), s.host.ID()) }, File: s.node.PeersFile,
		Logger: s.node.Logger, Metrics: s.node.Metrics, Supervise: s.node.Supervise,
	}))
	if !s.config.NoPeerExchange {
		s.tasks.Go(func() { s.node.Supervise(s.ctx, "peer-exchange", s.keepAsking) })
	}
	return nil
}

func (s *Server) stopDiscovery() {
	if m := s.manager.Load(); m != nil {
		m.Close()
	}
	if s.discv5 != nil {
		s.discv5.table.Close()
	}
}

func (s *Server) discoveryWarnings() (warnings []*messages.Warning) {
	if m := s.manager.Load(); m != nil {
		warnings = m.Warnings()
	}
	if s.discv5 != nil {
		warnings = append(warnings, s.discv5.walker.Warnings()...)
	}
	return append(warnings, s.trees.Warnings()...)
}

// managedNetwork is the server as the peer manager sees it.
type managedNetwork struct{ server *Server }

func (n managedNetwork) Dial(ctx context.Context, to peer.AddrInfo, allows func(netip.Addr) bool) (manager.Conn, error) {
	s := n.server
	revoke := s.gate.Permit(to.ID, func(address ma.Multiaddr) bool { return allows(book.IPOf(address)) })
	defer revoke()
	if err := s.dial(ctx, to); err != nil {
		return manager.Conn{}, err
	}
	dialled := s.dialledTo(to.ID)
	if len(dialled) == 0 && n.IsConnected(to.ID) {
		return manager.Conn{}, manager.ErrInbound
	} else if len(dialled) == 0 {
		return manager.Conn{}, errors.New("the peer closed the connection")
	}
	c := s.connections.of(dialled[0])
	// Without an answer it is judged by its topics, in which the cluster is named too.
	if s.namesOtherCluster(s.askMetadata(ctx, c)) {
		return manager.Conn{}, manager.ErrOtherCluster
	}
	return manager.Conn{IP: book.IPOf(c.RemoteMultiaddr()), Ended: c.ctx.Done()}, nil
}

func (n managedNetwork) HangUp(id peer.ID) {
	for _, conn := range n.server.dialledTo(id) {
		_ = conn.Close() // it is gone either way
	}
}

func (n managedNetwork) DropForeigners() (dropped int) {
	for _, standing := range n.server.relay.Standings() {
		c := n.server.connections.latestOf(standing.Peer)
		if c != nil && !standing.Named && c.Stat().Direction == network.DirInbound && c.foreign.Swap(false) {
			n.server.tasks.Go(func() { _ = c.Close() }) // it is gone either way
			dropped++
		}
	}
	return dropped
}

func (n managedNetwork) IsConnected(id peer.ID) bool { return n.server.connections.latestOf(id) != nil }

func (n managedNetwork) Partners() (partners map[peer.ID][]string, lowScorers []peer.ID) {
	partners = map[peer.ID][]string{}
	for _, standing := range n.server.relay.Standings() {
		if standing.Score < 0 && !standing.Named {
			lowScorers = append(lowScorers, standing.Peer)
		} else if standing.Trouble == "" {
			partners[standing.Peer] = standing.Topics
		}
	}
	return partners, lowScorers
}

// sourceAt returns the source that a peer is at an address that the node has dialled, or would. A WebSocket goes through
// any proxy of the environment's, and then has the address of that, which says nothing of the peer.
func sourceAt(kind book.Kind, remote ma.Multiaddr) book.Source {
	source, proxies := book.At(kind, book.IPOf(remote)), httpproxy.FromEnvironment()
	if isPlainTCP := len(remote) == 2; !isPlainTCP && proxies.HTTPProxy+proxies.HTTPSProxy != "" {
		source.Reach = 0
	}
	return source
}

// dialledTo returns the outbound connections to a peer.
func (s *Server) dialledTo(id peer.ID) (dialled []network.Conn) {
	for _, conn := range s.host.Network().ConnsToPeer(id) {
		if conn.Stat().Direction == network.DirOutbound {
			dialled = append(dialled, conn)
		}
	}
	return dialled
}

// isChosen reports whether the node has dialled a peer, which on its own host only the peer manager and named peers cause.
func (s *Server) isChosen(id peer.ID) bool { return s.config.Host == nil && len(s.dialledTo(id)) > 0 }

// sourceOf says how the node knows of a peer, and is empty if it does not.
func (s *Server) sourceOf(id peer.ID, isNamed bool) book.Kind {
	if s.isGiven(id) || slices.ContainsFunc(s.entryNodes, func(entry peer.AddrInfo) bool { return entry.ID == id }) {
		return book.Configured
	}
	if isNamed {
		return book.DNS // nothing else names a peer
	}
	entry, _ := s.book.Get(id)
	return entry.Source.Kind
}
