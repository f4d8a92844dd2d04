package roster

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/outbox"
	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/messages"
)

// Peer is a subscriber's record, which its session owns or, while it has none, the roster's keeper.
type Peer struct {
	roster   *Roster
	id       string
	outbox   *outbox.Outbox
	session  atomic.Pointer[actor.PID]
	attached atomic.Pointer[Attachment]
	criteria atomic.Int64
	version  atomic.Uint64
	// stirred holds while it is on the roster's list of those.
	stirred atomic.Bool
	// restored is for the owner's eyes alone.
	restored bool

	mu            sync.Mutex
	deadline      time.Time
	subscriptions []*Subscription
}

// Attachment is a peer's use of one link. It never changes.
type Attachment struct {
	Link messages.Link
	// Number tells it from all others, in messages.
	Number uint64
}

// Hurry asks the link, if it is one that confirms, to do so at once.
func (a *Attachment) Hurry() {
	if link, confirms := a.Link.(messages.ConfirmingLink); confirms {
		link.Hurry()
	}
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

// Version changes whenever its criteria or its deadline do. No two peers have had the same.
func (p *Peer) Version() uint64 { return p.version.Load() }

func (p *Peer) touch() {
	p.version.Store(p.roster.numbers.Add(1))
	p.Stir()
}

// Deadline is the end of the peer's TTL, and zero unless that runs.
func (p *Peer) Deadline() time.Time {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.deadline
}

// Subscriptions lists the peer's, oldest first. The list stays as it is when one is removed.
func (p *Peer) Subscriptions() []*Subscription {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.subscriptions
}

// Find returns the subscription with that dialect and id, or nil.
func (p *Peer) Find(dialect messages.Dialect, id string) *Subscription {
	for _, s := range p.Subscriptions() {
		if s.dialect == dialect && s.id == id {
			return s
		}
	}
	return nil
}

// Tell sends a message to the peer's session, and reports whether it has one.
func (p *Peer) Tell(message proto.Message) bool {
	session := p.session.Load()
	if session != nil {
		p.roster.messenger.Send(session, message)
	}
	return session != nil
}

// wakeUp is sent for nearly every push, so all share one.
var wakeUp = &pb.Wake{}

// Wake implements outbox.Owner.
func (p *Peer) Wake() {
	if p.Tell(wakeUp) {
		return
	}
	if keeper := p.roster.keeper.Load(); keeper != nil {
		p.roster.messenger.Send(keeper, &pb.Review{Peers: []string{p.id}})
	}
}

// The methods below are the owner's.

// SetSession says where Tell sends to. Nil leaves the peer to the keeper.
func (p *Peer) SetSession(pid *actor.PID) { p.session.Store(pid) }

// Restored reports whether the peer is known only from the node's last run.
func (p *Peer) Restored() bool { return p.restored }

// SetRestored says whether it is.
func (p *Peer) SetRestored(restored bool) { p.restored = restored }

// Attach makes link the one that carries the peer's pushes, and returns the one before, or nil.
func (p *Peer) Attach(link messages.Link) *Attachment {
	old := p.attached.Swap(&Attachment{link, p.roster.numbers.Add(1)})
	p.outbox.SetReachable(true)
	return old
}

// Detach leaves the peer unreachable.
func (p *Peer) Detach() {
	p.attached.Store(nil)
	p.outbox.SetReachable(false)
}

// SetDeadline starts the TTL or, with the zero time, stops it.
func (p *Peer) SetDeadline(deadline time.Time) {
	if deadline.Equal(p.Deadline()) {
		return
	}
	p.mu.Lock()
	p.deadline = deadline
	p.mu.Unlock()
	p.touch()
	p.roster.mu.Lock()
	defer p.roster.mu.Unlock()
	if deadline.IsZero() {
		p.roster.away.Clear(p.id)
	} else {
		p.roster.away.Set(p.id, deadline)
	}
}

// Add makes the record of a subscription with no criteria.
func (p *Peer) Add(dialect messages.Dialect, id string) *Subscription {
	r := p.roster
	s := &Subscription{peer: p, number: r.numbers.Add(1), dialect: dialect, id: id}
	s.feed = p.outbox.NewFeed(s.number, dialect, id)
	p.setSubscriptions(append(p.Subscriptions(), s))
	r.mu.Lock()
	defer r.mu.Unlock()
	r.subscriptions[s.number] = s
	r.tellFollower(p)
	return s
}

// Remove ends a subscription, and takes its criteria out of the index.
func (p *Peer) Remove(s *Subscription, index Index) {
	s.end(index)
	p.setSubscriptions(slices.DeleteFunc(slices.Clone(p.Subscriptions()), func(other *Subscription) bool { return other == s }))
	p.roster.mu.Lock()
	defer p.roster.mu.Unlock()
	delete(p.roster.subscriptions, s.number)
	p.roster.tellFollower(p)
}

func (p *Peer) setSubscriptions(all []*Subscription) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.subscriptions = all
}
