package outbox

import (
	"math"
	"slices"
)

// Position is what a subscription is owed, in terms that outlive the process.
type Position struct {
	// From is the receive time from which it is owed all that history has.
	From int64
	// Needs is a time. While history has all from then on, nothing is lost.
	Needs int64
	// Lost means that it is owed a message which is neither in history nor ephemeral.
	Lost bool
}

// Join returns the position that covers both. The zero value is owed nothing.
func (p Position) Join(other Position) Position {
	if p == (Position{}) {
		return other
	}
	return Position{min(p.From, other.From), min(p.Needs, other.Needs), p.Lost || other.Lost}
}

// Positions calls visit, which must not use the outbox, for each piece of what the
// subscriptions are owed. It reports false if the outbox has been cut off.
func (o *Outbox) Positions(visit func(subscription uint64, piece Position)) (whole bool) {
	skew := int64(o.budget.config.Skew)
	isLasting := func(p *Parcel) bool { return !p.entry.Message.Ephemeral }
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, s := range o.queue {
		switch p := s.parcel; {
		case p == nil:
			visit(s.feed.subscription, Position{s.gap.next, s.gap.needs(), slices.ContainsFunc(s.gap.inMemory, isLasting)})
		case isLasting(p):
			visit(s.feed.subscription, Position{p.entry.ReceivedAt - skew, p.entry.Time(), s.inMemory})
		}
	}
	return !o.closed
}

// Restore makes a new feed owed all that history has from a position, up to a receive time.
func (f *Feed) Restore(position Position, through int64) {
	f.outbox.mu.Lock()
	defer f.outbox.mu.Unlock()
	g := f.outbox.openGap(f)
	g.restored, g.next, g.oldest, g.lateness = true, position.From, position.Needs, math.MaxInt64/2
	for lane := range g.lanes {
		g.lanes[lane] = span{position.From, through}
	}
}
