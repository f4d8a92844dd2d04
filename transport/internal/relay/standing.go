package relay

import (
	"maps"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
)

// Standing is what the relay knows of a peer at one moment.
type Standing struct {
	Peer peer.ID
	// Score is at most a second old. Below zero the peer is kept out of the meshes, unless it is Named.
	Score float64
	Named bool
	// Topics are the served topics that it has joined, and Mesh those on which it is in our mesh. Both are sorted.
	Topics, Mesh []string
	// Trouble says why messages cannot flow to and from it. It is empty if they can.
	Trouble string
}

// Standing reports false for a peer without a link. One that is away keeps its link for a while.
func (r *Relay) Standing(id peer.ID) (_ Standing, known bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if l := r.links[id]; l != nil {
		return l.standing(), true
	}
	return Standing{}, false
}

// Standings lists all peers with a link, in no order.
func (r *Relay) Standings() (all []Standing) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, l := range r.links {
		all = append(all, l.standing())
	}
	return all
}

func (l *link) standing() Standing {
	s := Standing{Peer: l.peer, Score: l.score, Named: l.named, Topics: slices.Sorted(maps.Keys(l.topics)), Trouble: l.trouble()}
	for _, topic := range s.Topics {
		if _, joined := l.mesh.joined[topic]; joined {
			s.Mesh = append(s.Mesh, topic)
		}
	}
	return s
}
