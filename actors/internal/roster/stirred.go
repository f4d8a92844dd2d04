package roster

import (
	"sync"
	"sync/atomic"
)

// stirredList has the peers that may have changed, so that whoever saves them need not
// visit the many that have not.
type stirredList struct {
	// wanted is false until it is first taken, since a node that saves nothing never does.
	wanted atomic.Bool
	mu     sync.Mutex
	peers  []*Peer
}

// Stir puts the peer on the list for TakeStirred. Anyone may call it, after the change.
func (p *Peer) Stir() {
	list := &p.roster.stirred
	if !p.stirred.Load() && list.wanted.Load() && !p.stirred.Swap(true) {
		list.mu.Lock()
		defer list.mu.Unlock()
		list.peers = append(list.peers, p)
	}
}

// TakeStirred returns the peers whose Version has changed since the last call, or that have come
// to be owed more. Some may have been removed. It is for one caller, who first gets none.
func (r *Roster) TakeStirred() (peers []*Peer) {
	r.stirred.wanted.Store(true)
	r.stirred.mu.Lock()
	peers, r.stirred.peers = r.stirred.peers, nil
	r.stirred.mu.Unlock()
	for _, p := range peers {
		p.stirred.Store(false)
	}
	return peers
}
