package gate

import (
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
)

// Permit lets the host dial a peer that is not trusted, until revoke is called. The test is
// put to each address after its name has been resolved, wherever the host has it from.
func (g *Gate) Permit(id peer.ID, allows func(ma.Multiaddr) bool) (revoke func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.permits[id] = allows
	return func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		delete(g.permits, id)
	}
}

// Trust adds a peer to Config.Trusted, or takes it away.
func (g *Gate) Trust(id peer.ID, trusted bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.config.Trusted[id] = trusted; !trusted {
		delete(g.config.Trusted, id)
	}
}

func (g *Gate) permitOf(id peer.ID) func(ma.Multiaddr) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.config.Trusted[id] {
		return func(ma.Multiaddr) bool { return true }
	}
	return g.permits[id]
}

// InterceptPeerDial keeps libp2p from dialling back a peer that has left.
func (g *Gate) InterceptPeerDial(id peer.ID) bool {
	return g.permitOf(id) != nil
}

// InterceptAddrDial allows every address of a trusted peer, and of another what its permit does.
func (g *Gate) InterceptAddrDial(id peer.ID, address ma.Multiaddr) bool {
	allows := g.permitOf(id)
	return allows != nil && allows(address)
}
