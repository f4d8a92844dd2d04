package relay

import (
	"context"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/host/eventbus"

	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

// maxUnnamed bounds the links with peers that the operator did not name.
const maxUnnamed = 256

// findPeers gives a link to each named peer, and to any other that speaks relay.
func (r *Relay) findPeers() error {
	h := r.config.Host
	news, err := h.EventBus().Subscribe(
		[]any{new(event.EvtPeerIdentificationCompleted), new(event.EvtPeerProtocolsUpdated)}, eventbus.BufSize(256))
	if err != nil {
		return err
	}
	notifiee := &network.NotifyBundle{ConnectedF: r.moveTo}
	h.Network().Notify(notifiee)
	r.start(func(ctx context.Context) {
		<-ctx.Done()
		h.Network().StopNotify(notifiee)
		_ = news.Close() // it cannot fail
	})
	r.locked(func() {
		for _, id := range r.config.Named {
			r.linkTo(id)
		}
	})
	h.SetStreamHandler(wire.RelayID, r.receive)
	r.start(func(context.Context) {
		for _, id := range h.Network().Peers() { // a host of the caller's may have some
			r.consider(id)
		}
		for e := range news.Out() {
			switch e := e.(type) {
			case event.EvtPeerIdentificationCompleted:
				r.consider(e.Peer)
			case event.EvtPeerProtocolsUpdated:
				r.consider(e.Peer)
			}
		}
	})
	return nil
}

func (r *Relay) consider(id peer.ID) {
	if speaks, _ := r.config.Host.Peerstore().FirstSupportedProtocol(id, wire.RelayID); speaks == "" { // an error means no
		return
	}
	agent, _ := r.config.Host.Peerstore().Get(id, "AgentVersion")
	r.mu.Lock()
	defer r.mu.Unlock()
	if l := r.linkTo(id); l != nil {
		l.reads.byAgent = agent == "wakurouter"
	}
}

// moveTo takes a link to a new connection, without waiting for the old one to prove dead.
func (r *Relay) moveTo(_ network.Network, conn network.Conn) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if l := r.links[conn.RemotePeer()]; l != nil && !conn.Stat().Limited && (l.out == nil || l.out.conn != conn) {
		l.interrupt(newerConnection)
	}
}

// linkTo returns nil if the relay is stopping, or has no room. Like the rest of
// this file, it needs the lock.
func (r *Relay) linkTo(id peer.ID) *link {
	if r.ctx.Err() != nil {
		return nil
	}
	if l := r.links[id]; l != nil {
		return l
	}
	named := slices.Contains(r.config.Named, id)
	if !named && !r.makeRoom() && (r.config.IsChosen == nil || !r.config.IsChosen(id)) {
		return nil
	}
	l := newLink(r, id, named, time.Now())
	r.restoreConduct(l, time.Now())
	r.links[id] = l
	r.supervise("relay-link", l.own)
	return l
}

// makeRoom gives the place of a peer that is away to one that is here.
func (r *Relay) makeRoom() bool {
	if r.countLinks(func(l *link) bool { return !l.named }) < maxUnnamed {
		return true
	}
	for _, l := range r.links {
		if !l.named && l.out == nil && l.in == nil {
			r.forget(l, peerLeft)
			return true
		}
	}
	return false
}

func (r *Relay) forget(l *link, reason string) {
	for len(l.backlog.debts) > 0 {
		l.dropOldestAs(reason)
	}
	l.gone, l.topics, l.control = true, nil, nil // recent messages may still point to it
	l.interrupt(streamEnded)
	r.retainConduct(l)
	delete(r.links, l.peer)
}

func (r *Relay) countLinks(matches func(*link) bool) (count int) {
	for _, l := range r.links {
		if matches(l) {
			count++
		}
	}
	return count
}

// fitBacklogs takes from the peer that is furthest behind, so that none pays for another.
func (r *Relay) fitBacklogs() {
	for r.owed > maxOwedInAll {
		var furthest *link
		for _, l := range r.links {
			if furthest == nil || l.backlog.bytes > furthest.backlog.bytes {
				furthest = l
			}
		}
		furthest.dropOldest()
	}
}
