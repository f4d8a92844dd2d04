package roster

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/outbox"
	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/messages"
)

// Peer is a subscriber's record, which its session owns.
type Peer struct {
	roster   *Roster
	id       string
	outbox   *outbox.Outbox
	session  atomic.Pointer[actor.PID]
	attached atomic.Pointer[Attachment]
	criteria atomic.Int64
	// The rest is for the owner's eyes alone.
	deadline      time.Time
	subscriptions []*Subscription
}

// Attachment is a peer's use of one link. It never changes.
type Attachment struct {
	Link messages.Link
	// Number tells it from all others, in messages.
	Number uint64
}

// ID is the name that the peer's links give.
func (p *Peer) ID() string { return p.id }

// Outbox has the pushes that wait for the peer.
func (p *Peer) Outbox() *outbox.Outbox { return p.outbox }

// Criteria counts those of all its subscriptions.
func (p *Peer) Criteria() int64 { return p.criteria.Load() }

// Attachment is nil while the peer is unreachable.
func (p *Peer) Attachment() *Attachment { return p.attached.Load() }

// Link is nil while the peer is unreachable.
func (p *Peer) Link() messages.Link {
	if a := p.attached.Load(); a != nil {
		return a.Link
	}
	return nil
}

// Tell sends a message to the peer's session, if it has started.
func (p *Peer) Tell(message proto.Message) {
	if session := p.session.Load(); session != nil {
		p.roster.messenger.Send(session, message)
	}
}

// wakeUp is sent for nearly every push, so all share one.
var wakeUp = &pb.Wake{}

// Wake implements outbox.Owner.
func (p *Peer) Wake() { p.Tell(wakeUp) }

// The methods below are the owner's.

// SetSession says where Tell sends to.
func (p *Peer) SetSession(pid *actor.PID) { p.session.Store(pid) }

// Attach makes link the one that carries the peer's pushes.
func (p *Peer) Attach(link messages.Link) {
	p.attached.Store(&Attachment{link, p.roster.numbers.Add(1)})
	p.outbox.SetReachable(true)
}

// Detach leaves the peer unreachable.
func (p *Peer) Detach() {
	if p.attached.Swap(nil) != nil {
		p.outbox.SetReachable(false)
	}
}

// Deadline is the end of the peer's TTL, and zero unless that runs.
func (p *Peer) Deadline() time.Time { return p.deadline }

// SetDeadline starts the TTL or, with the zero time, stops it.
func (p *Peer) SetDeadline(deadline time.Time) {
	if deadline.Equal(p.deadline) {
		return
	}
	p.deadline = deadline
	p.roster.mu.Lock()
	defer p.roster.mu.Unlock()
	if deadline.IsZero() {
		p.roster.away.Clear(p.id)
	} else {
		p.roster.away.Set(p.id, deadline)
	}
}

// Subscriptions lists the peer's, oldest first. The list stays as it is when one is removed.
func (p *Peer) Subscriptions() []*Subscription { return p.subscriptions }

// Find returns the subscription with that dialect and id, or nil.
func (p *Peer) Find(dialect messages.Dialect, id string) *Subscription {
	for _, s := range p.subscriptions {
		if s.dialect == dialect && s.id == id {
			return s
		}
	}
	return nil
}

// Add makes the record of a subscription with no criteria.
func (p *Peer) Add(dialect messages.Dialect, id string) *Subscription {
	r := p.roster
	s := &Subscription{peer: p, number: r.numbers.Add(1), dialect: dialect, id: id, feed: p.outbox.NewFeed(dialect, id)}
	p.subscriptions = append(p.subscriptions, s)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.subscriptions[s.number] = s
	return s
}

// Remove ends a subscription, and takes its criteria out of the index.
func (p *Peer) Remove(s *Subscription, index Index) {
	s.end(index)
	p.subscriptions = slices.DeleteFunc(slices.Clone(p.subscriptions), func(other *Subscription) bool { return other == s })
	p.roster.mu.Lock()
	defer p.roster.mu.Unlock()
	delete(p.roster.subscriptions, s.number)
}
