package relay

import (
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
)

const namedTag = "named"

// SetNamed adds a peer to Config.Named, or takes it away.
func (r *Relay) SetNamed(id peer.ID, named bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if named == slices.Contains(r.config.Named, id) {
		return
	}
	r.config.Named = slices.DeleteFunc(slices.Clone(r.config.Named), func(other peer.ID) bool { return other == id })
	if r.protected.Put(id, namedTag, named); named {
		r.config.Named = append(r.config.Named, id)
		r.linkTo(id)
	}
	if l := r.links[id]; l != nil {
		l.named, l.reported, l.lastWell = named, "", time.Now()
	}
}
