// Package roster holds the records of peers and subscriptions, which must survive a crash
// of the actors that own them. Only its owner changes a record. Anyone may read one, to
// rebuild or to report.
package roster

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/wakurouter/wakurouter/actors/internal/outbox"
	"github.com/wakurouter/wakurouter/actors/internal/supervise"
	"github.com/wakurouter/wakurouter/subscriptions"
)

// Roster is all the records. The sessions actor adds and removes its peers.
type Roster struct {
	messenger *supervise.Messenger
	budget    *outbox.Budget
	numbers   atomic.Uint64
	criteria  atomic.Int64

	mu            sync.RWMutex
	peers         map[string]*Peer
	subscriptions map[uint64]*Subscription
	away          subscriptions.Deadlines
}

// New returns an empty roster, whose peers get their outboxes from the budget.
func New(messenger *supervise.Messenger, budget *outbox.Budget) *Roster {
	return &Roster{messenger: messenger, budget: budget, peers: map[string]*Peer{}, subscriptions: map[uint64]*Subscription{}}
}

// Add makes the record of a peer that has none.
func (r *Roster) Add(id string) *Peer {
	p := &Peer{roster: r, id: id}
	p.outbox = r.budget.Open(p)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.peers[id] = p
	return p
}

// Remove forgets a peer, and drops what still waits for it.
func (r *Roster) Remove(p *Peer, reason string) {
	p.outbox.Close(reason)
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.peers, p.id)
	r.away.Clear(p.id)
}

// Peer returns nil for a peer that has no record.
func (r *Roster) Peer(id string) *Peer {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.peers[id]
}

// Peers lists them all, in no order.
func (r *Roster) Peers() []*Peer {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return slices.AppendSeq(make([]*Peer, 0, len(r.peers)), maps.Values(r.peers))
}

// Expired lists the peers whose TTL has run out, and whose sessions have not yet ended them.
func (r *Roster) Expired(now time.Time) (expired []*Peer) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	for id, deadline := range r.away.All() {
		if deadline.After(now) {
			break
		}
		expired = append(expired, r.peers[id])
	}
	return expired
}

// Subscription returns nil for one that has ended.
func (r *Roster) Subscription(number uint64) *Subscription {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.subscriptions[number]
}

// Subscriptions lists them all, in no order.
func (r *Roster) Subscriptions() []*Subscription {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return slices.AppendSeq(make([]*Subscription, 0, len(r.subscriptions)), maps.Values(r.subscriptions))
}

// Criteria counts those of all subscriptions.
func (r *Roster) Criteria() int64 { return r.criteria.Load() }
