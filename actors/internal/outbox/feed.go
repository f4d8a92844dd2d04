package outbox

import "github.com/wakurouter/wakurouter/messages"

// Feed is one subscription's way into its peer's outbox.
type Feed struct {
	outbox  *Outbox
	dialect messages.Dialect
	id      string
	// closed is guarded by the outbox's lock.
	closed bool
}

// NewFeed returns a feed whose pushes go out in that dialect, under that subscription id.
func (o *Outbox) NewFeed(dialect messages.Dialect, id string) *Feed {
	return &Feed{outbox: o, dialect: dialect, id: id}
}

// Close stops pushes before the fan-outs have heard that the subscription has ended.
func (f *Feed) Close() {
	f.outbox.mu.Lock()
	defer f.outbox.mu.Unlock()
	f.closed = true
}

// Put queues a push, and wakes the peer's session if need be. A peer that is over its
// budget is cut off or, if it is away, keeps what came first.
func (f *Feed) Put(p *Parcel) {
	o := f.outbox
	p.encodeOnce(f.dialect)
	if o.budget.exceeded() {
		o.budget.shed()
	}
	switch o.put(p, f) {
	case needsWaking:
		o.owner.Wake()
	case refusedAway:
		o.budget.config.Dropped(o.owner.ID(), "peer_queue_full", 1)
	case overflowed:
		o.cutOff(messages.CloseSlowConsumer, 1)
	case queued, refusedClosed:
	}
}
