package transport

import (
	"slices"

	"github.com/libp2p/go-libp2p/core/network"
)

// codeFull is what a full node closes a connection with.
const codeFull = network.ConnRateLimited

// place gives an inbound connection a place if there is one, and else lets it stay
// on sufferance. A peer that has a place may always reconnect, and one that is invited needs none.
// The caller holds the lock.
func (cs *connections) place(c *connection) bool {
	if cs.server.node.IsInvited(c.RemotePeer()) {
		c.onSufferance.Store(false)
		return true
	}
	fits := len(cs.placed) < cs.server.config.MaxConnections || slices.ContainsFunc(cs.byPeer[c.RemotePeer()], cs.isPlaced)
	if fits {
		cs.placed[c] = struct{}{}
	}
	c.onSufferance.Store(!fits)
	return fits
}

func (cs *connections) isPlaced(c *connection) bool {
	_, placed := cs.placed[c]
	return placed
}

// hasPlace reports whether a connection may be served. One on sufferance takes a
// free place only when it asks, so a peer that merely relays never does.
func (cs *connections) hasPlace(c *connection) bool {
	if !c.onSufferance.Load() {
		return true
	}
	cs.mu.Lock()
	defer cs.mu.Unlock()
	return slices.Contains(cs.byPeer[c.RemotePeer()], c) && cs.place(c)
}

func (cs *connections) turnAway(c *connection) {
	cs.server.refuseConnection("node_full")
	cs.server.tasks.Go(func() { _ = c.CloseWithError(codeFull) }) // it is gone either way
}
