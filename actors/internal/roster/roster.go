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

	"github.com/asynkron/protoactor-go/actor"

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
	keeper    atomic.Pointer[actor.PID]
	stirred   stirredList

	mu            sync.RWMutex
	peers         map[string]*Peer
	subscriptions map[uint64]*Subscription
	away          subscriptions.Deadlines
	follower      func(peer string, subscribed bool)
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

// SetKeeper names the actor that owns the peers without a session.
func (r *Roster) SetKeeper(pid *actor.PID) { r.keeper.Store(pid) }

// Remove forgets a peer that has no subscription left.
func (r *Roster) Remove(p *Peer) {
	p.outbox.Close("unsubscribed", false)
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.peers, p.id)
	r.away.Clear(p.id)
}

// Follow tells a function of each peer that has a subscription, and from then on whether a peer
// has any whenever that may have changed. The function must neither block nor use the roster.
func (r *Roster) Follow(follower func(peer string, subscribed bool)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.follower = follower
	for _, p := range r.peers {
		r.tellFollower(p)
	}
}

// tellFollower is called with the lock held, which keeps its news in order.
func (r *Roster) tellFollower(p *Peer) {
	if r.follower != nil {
		r.follower(p.id, len(p.Subscriptions()) > 0)
	}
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

// Hurry asks a peer's link, if it has one, to confirm its pushes at once.
func (r *Roster) Hurry(id string) {
	if peer := r.Peer(id); peer != nil {
		if a := peer.Attachment(); a != nil {
			a.Hurry()
		}
	}
}

// Len counts the peers.
func (r *Roster) Len() int {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return len(r.peers)
}

// Away counts those whose TTL runs.
func (r *Roster) Away() int {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.away.Len()
}

// LongestAway returns that one of those that pass a test, or nil. The test must not use the roster.
func (r *Roster) LongestAway(passes func(*Peer) bool) *Peer {
	r.mu.RLock()
	defer r.mu.RUnlock()
	for id := range r.away.All() {
		if passes(r.peers[id]) {
			return r.peers[id]
		}
	}
	return nil
}

// Expired names the peers whose TTL has run out.
func (r *Roster) Expired(now time.Time) (expired []string) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	for id, deadline := range r.away.All() {
		if deadline.After(now) {
			break
		}
		expired = append(expired, id)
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

// GivenThrough lowers a receive time, up to which the outboxes have every message, to one up to which
// a peer's links have been given them all. It returns zero if the peer's subscriptions have ended.
func (r *Roster) GivenThrough(id string, through int64) int64 {
	peer := r.Peer(id)
	if peer == nil {
		return 0
	}
	whole := peer.outbox.Positions(func(_ uint64, owed outbox.Position) { through = min(through, owed.From-1) })
	// In this order, since the outbox is emptied after they have ended.
	if !whole || len(peer.Subscriptions()) == 0 {
		return 0
	}
	return through
}
