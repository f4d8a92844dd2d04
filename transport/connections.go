package transport

import (
	"cmp"
	"context"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/host/eventbus"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/enr"
	"github.com/wakurouter/wakurouter/transport/internal/limit"
	"github.com/wakurouter/wakurouter/transport/internal/mux"
	"github.com/wakurouter/wakurouter/transport/internal/push"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

// maxConnectionsPerPeer is reached by a phone that changes networks faster than
// its dead connections are noticed, so it is the oldest that goes.
const maxConnectionsPerPeer = 4

// connection is one libp2p connection, and what its peer has used on it.
type connection struct {
	network.Conn
	ctx    context.Context
	cancel context.CancelFunc
	link   *push.Link
	// address is the peer's IP address.
	address netip.Addr
	// muxed is nil if the connection has someone else's muxer.
	muxed *mux.Conn
	// onSufferance marks one that came when the node was full. It may stay only
	// if it turns out to be a relay peer's, and is served once there is room.
	onSufferance atomic.Bool
	agent        atomic.Pointer[string]
	shards       atomic.Pointer[[]uint32]
	// relays marks one whose peer has named relay topics, and askedAgain one that was then asked for its shards.
	relays, askedAgain atomic.Bool
	// foreign marks one whose peer has named another cluster when it asked for the node's.
	foreign atomic.Bool
	// mismatch says how the peer's cluster or shards differ from the node's.
	mismatch atomic.Pointer[string]
	// record is a named peer's.
	record     atomic.Pointer[enr.Record]
	inTransfer limit.Bytes
	// replying counts the replies in progress, and repliedUpTo is the mux.Position after the last.
	replying    atomic.Int32
	repliedUpTo atomic.Int64

	requests, refused, bytesIn, bytesOut atomic.Uint64
}

// connections follows the host's connections, and tells the service of those
// on which a peer's waiting pushes can go.
type connections struct {
	server     *Server
	notifiee   network.Notifiee
	identified event.Subscription
	profiles   map[string]string

	mu     sync.RWMutex
	byPeer map[peer.ID][]*connection // oldest first
	// placed counts the inbound ones that are not on sufferance.
	placed map[*connection]struct{}
}

func trackConnections(s *Server) (*connections, error) {
	identified, err := s.host.EventBus().Subscribe(
		[]any{new(event.EvtPeerIdentificationCompleted), new(event.EvtPeerIdentificationFailed)}, eventbus.BufSize(256))
	if err != nil {
		return nil, err
	}
	cs := &connections{server: s, identified: identified, byPeer: map[peer.ID][]*connection{}, placed: map[*connection]struct{}{}}
	cs.profiles = make(map[string]string, len(s.config.PushProfiles))
	for agent, profile := range s.config.PushProfiles {
		cs.profiles[agent] = string(profile)
	}
	cs.notifiee = &network.NotifyBundle{
		ConnectedF:    func(_ network.Network, conn network.Conn) { cs.of(conn) },
		DisconnectedF: func(_ network.Network, conn network.Conn) { cs.remove(conn) },
	}
	s.host.Network().Notify(cs.notifiee)
	s.tasks.Go(cs.watchIdentify)
	return cs, nil
}

// of returns the record of a connection. A host of the caller's may have had it
// before the server started.
func (cs *connections) of(conn network.Conn) *connection {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	others := cs.byPeer[conn.RemotePeer()]
	if i := slices.IndexFunc(others, func(c *connection) bool { return c.Conn == conn }); i >= 0 {
		return others[i]
	}
	s, c := cs.server, &connection{Conn: conn, address: limit.AddressAt(conn.RemoteMultiaddr())}
	c.ctx, c.cancel = context.WithCancel(s.ctx)
	c.link = push.NewLink(c.ctx, conn, push.Config{
		Agent: func() string { return cs.agentOf(c) }, Profiles: cs.profiles,
		Timeout: s.config.PushTimeout, Lost: s.metrics.resetPushes.Inc, NoRoom: s.hostRefusedStream,
	})
	conn.As(&c.muxed)
	if conn.IsClosed() {
		c.cancel()
		return c
	}
	cs.byPeer[conn.RemotePeer()] = append(others, c)
	s.metrics.connections.Inc()
	if s.config.Host != nil || conn.Stat().Direction != network.DirInbound {
		return c
	}
	if len(others) >= maxConnectionsPerPeer {
		others[len(others)-maxConnectionsPerPeer].link.Close(messages.CloseSuperseded)
	}
	cs.place(c)
	return c
}

func (cs *connections) remove(conn network.Conn) {
	cs.mu.Lock()
	id := conn.RemotePeer()
	i := slices.IndexFunc(cs.byPeer[id], func(c *connection) bool { return c.Conn == conn })
	if i < 0 {
		cs.mu.Unlock()
		return
	}
	gone := cs.byPeer[id][i]
	if cs.byPeer[id] = slices.Delete(cs.byPeer[id], i, i+1); len(cs.byPeer[id]) == 0 {
		delete(cs.byPeer, id)
	}
	delete(cs.placed, gone)
	cs.mu.Unlock()

	gone.cancel()
	cs.server.noteIfPruned(gone)
	cs.server.metrics.connections.Dec()
	if other := cs.latestOf(id); other != nil && cs.speaks(id, wire.FilterPushID, wire.LegacyFilterID) {
		cs.server.node.Service.Resume(other.link)
	}
}

func (cs *connections) latestOf(id peer.ID) *connection {
	cs.mu.RLock()
	defer cs.mu.RUnlock()
	if all := cs.byPeer[id]; len(all) > 0 {
		return all[len(all)-1]
	}
	return nil
}

// watchIdentify acts once it is known what a peer speaks. Pushes resume no
// sooner, since the way to send them depends on its agent.
func (cs *connections) watchIdentify() {
	for e := range cs.identified.Out() {
		var c *connection
		takesPushes := true
		switch e := e.(type) {
		case event.EvtPeerIdentificationCompleted:
			c, takesPushes = cs.of(e.Conn), cs.speaks(e.Peer, wire.FilterPushID, wire.LegacyFilterID)
		case event.EvtPeerIdentificationFailed:
			c = cs.latestOf(e.Peer)
		}
		switch {
		case c == nil:
		case c.onSufferance.Load() && !cs.speaks(c.RemotePeer(), wire.RelayID) && !cs.hasPlace(c):
			cs.turnAway(c)
		case takesPushes:
			cs.server.node.Service.Resume(c.link)
		}
	}
}

func (cs *connections) speaks(id peer.ID, anyOf ...protocol.ID) bool {
	first, _ := cs.server.host.Peerstore().FirstSupportedProtocol(id, anyOf...) // an error means none
	return first != ""
}

// agentOf is empty until identify has finished.
func (cs *connections) agentOf(c *connection) string {
	if known := c.agent.Load(); known != nil {
		return *known
	}
	stored, _ := cs.server.host.Peerstore().Get(c.RemotePeer(), "AgentVersion")
	agent, _ := stored.(string)
	if agent != "" {
		c.agent.Store(&agent)
	}
	return agent
}

func (cs *connections) countPeers() int {
	cs.mu.RLock()
	defer cs.mu.RUnlock()
	return len(cs.byPeer)
}

func (cs *connections) all() [][]*connection {
	cs.mu.RLock()
	defer cs.mu.RUnlock()
	all := make([][]*connection, 0, len(cs.byPeer))
	for _, ofPeer := range cs.byPeer {
		all = append(all, slices.Clone(ofPeer))
	}
	return all
}

func (cs *connections) peers() []*messages.Peer {
	var peers []*messages.Peer
	for _, ofPeer := range cs.all() {
		latest := ofPeer[len(ofPeer)-1]
		protocols, _ := cs.server.host.Peerstore().GetProtocols(latest.RemotePeer()) // an error means none
		p := &messages.Peer{
			Id:        latest.RemotePeer().String(),
			Address:   latest.RemoteMultiaddr().String(),
			Agent:     cs.agentOf(latest),
			Protocols: slices.Sorted(slices.Values(protocol.ConvertToStrings(protocols))),
			Inbound:   latest.Stat().Direction == network.DirInbound,
			Mismatch:  latest.mismatchText(),
		}
		standing, _ := cs.server.relay.Standing(latest.RemotePeer()) // one that does not relay has none
		p.Score, p.RelayTopics, p.MeshTopics = standing.Score, standing.Topics, standing.Mesh
		p.Source = string(cs.server.sourceOf(latest.RemotePeer(), standing.Named))
		for _, c := range ofPeer {
			pushes, pushedBytes := c.link.Usage()
			p.Requests += c.requests.Load()
			p.RefusedRequests += c.refused.Load()
			p.Pushes += pushes
			p.BytesIn += c.bytesIn.Load()
			p.BytesOut += c.bytesOut.Load() + pushedBytes
			if shards := c.shards.Load(); shards != nil {
				p.Shards = *shards
			}
		}
		peers = append(peers, p)
	}
	slices.SortFunc(peers, func(a, b *messages.Peer) int { return cmp.Compare(a.Id, b.Id) })
	return peers
}

func (cs *connections) close() {
	cs.server.host.Network().StopNotify(cs.notifiee)
	_ = cs.identified.Close() // it cannot fail
}
