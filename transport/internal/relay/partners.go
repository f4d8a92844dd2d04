package relay

import (
	"maps"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
)

// Partners returns the topics of each peer with which messages can flow both ways.
func (r *Relay) Partners() map[peer.ID][]string {
	r.mu.Lock()
	defer r.mu.Unlock()
	partners := map[peer.ID][]string{}
	for id, l := range r.links {
		if l.trouble() == "" {
			partners[id] = slices.Collect(maps.Keys(l.topics))
		}
	}
	return partners
}
