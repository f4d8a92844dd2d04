package outbox

import (
	"sync"
	"time"

	"github.com/wakurouter/wakurouter/messages"
)

const (
	// slotSize is what a place in a queue weighs, with the slack of its slice.
	slotSize = 32
	// A batch fits in one Noise frame, unless its first push alone does not.
	maxBatchBytes = 60 << 10
	// An emptied queue keeps this many slots.
	keptSlots = 16
)

// Owner is the peer that an outbox belongs to.
type Owner interface {
	ID() string
	// Wake tells its session to look at the outbox.
	Wake()
}

// Outbox is a session's mailbox for pushes. Unlike protoactor's it is bounded in
// bytes, outlives a crash, and wakes its actor once for a whole burst.
type Outbox struct {
	budget *Budget
	owner  Owner

	mu    sync.Mutex
	queue []slot
	bytes int64
	// waited is the part of bytes that was there when the peer returned. It does not
	// count against the limit, or the next push would cost the peer all of it.
	waited int64
	// attended means that the session knows of the pushes, so put need not wake it.
	attended bool
	// writing is the number of pushes with the link: zero after a discard.
	writing int
	// claimant is the number of the link that a write runs on, or zero.
	claimant  uint64
	reachable bool
	closed    bool
	cutFor    messages.CloseReason
}

type slot struct {
	parcel *Parcel
	feed   *Feed
}

type putResult int

const (
	queued putResult = iota
	needsWaking
	// overflowed means that a reachable peer is over its budget.
	overflowed
	// refusedAway means that an unreachable one is: it keeps what came first.
	refusedAway
	refusedClosed
)

func (o *Outbox) put(p *Parcel, feed *Feed) putResult {
	o.mu.Lock()
	defer o.mu.Unlock()
	switch full := len(o.queue) > 0 && o.bytes-o.waited+p.size > o.budget.config.PeerBytes; {
	case o.closed || feed.closed:
		return refusedClosed
	case full && o.reachable:
		return overflowed
	case full:
		return refusedAway
	}
	p.holders.Add(1)
	o.budget.used.Add(slotSize)
	o.queue = append(o.queue, slot{p, feed})
	o.bytes += p.size
	if o.attended {
		return queued
	}
	o.attended = true
	return needsWaking
}

// Claim reserves the outbox for one write on a link, if it has pushes and no write runs.
func (o *Outbox) Claim(link uint64) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.claimant != 0 {
		return false
	}
	if o.attended = len(o.queue) > 0; o.attended {
		o.claimant = link
	}
	return o.attended
}

// ClaimedBy reports whether a write runs on that link.
func (o *Outbox) ClaimedBy(link uint64) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.claimant == link
}

// Peek appends the first batch to pushes, and leaves it in the queue.
func (o *Outbox) Peek(pushes []messages.Push) []messages.Push {
	o.mu.Lock()
	defer o.mu.Unlock()
	bytes := int64(0)
	for i, s := range o.queue {
		if bytes += s.parcel.size; bytes > maxBatchBytes && i > 0 {
			break
		}
		pushes = append(pushes, messages.Push{
			Entry:          s.parcel.entry,
			Body:           s.parcel.bodies[s.feed.dialect],
			Dialect:        s.feed.dialect,
			SubscriptionID: s.feed.id,
		})
	}
	o.writing = len(pushes)
	return pushes
}

// Finish ends a write that sent some of the batch, and reports whether more waits. It
// tells observe, which must not use the outbox, how long each push waited.
func (o *Outbox) Finish(sent int, observe func(waited time.Duration)) bool {
	now := time.Now()
	o.mu.Lock()
	defer o.mu.Unlock()
	sent = min(sent, o.writing)
	for _, s := range o.queue[:sent] {
		observe(now.Sub(s.parcel.queuedAt))
	}
	o.removeFirst(sent)
	o.writing, o.claimant, o.attended = 0, 0, len(o.queue) > 0
	return o.attended
}

func (o *Outbox) removeFirst(count int) {
	for _, s := range o.queue[:count] {
		o.bytes -= s.parcel.size
		o.waited = max(o.waited-s.parcel.size, 0)
		s.parcel.Release()
	}
	o.budget.used.Add(-slotSize * int64(count))
	clear(o.queue[:count])
	switch {
	case count < len(o.queue):
		o.queue = o.queue[count:]
	case cap(o.queue) > keptSlots:
		o.queue = nil
	default:
		o.queue = o.queue[:0]
	}
}

// Discard empties the outbox, and opens it again if it was cut off.
func (o *Outbox) Discard(reason string) {
	o.mu.Lock()
	o.cutFor = ""
	lost := o.empty(false)
	o.mu.Unlock()
	o.budget.config.Dropped(o.owner.ID(), reason, lost)
}

// Close empties the outbox for good.
func (o *Outbox) Close(reason string) {
	o.budget.forget(o)
	o.mu.Lock()
	lost := o.empty(true)
	o.mu.Unlock()
	o.budget.config.Dropped(o.owner.ID(), reason, lost)
}

// cutOff frees the outbox at once, and closes it until its session has dismissed the peer.
func (o *Outbox) cutOff(reason messages.CloseReason, refused int) {
	o.mu.Lock()
	if !o.closed {
		o.cutFor = reason
	}
	lost := o.empty(true)
	o.mu.Unlock()
	o.budget.config.Dropped(o.owner.ID(), string(reason), refused+lost)
	o.owner.Wake()
}

func (o *Outbox) empty(closed bool) int {
	lost := len(o.queue)
	o.removeFirst(lost)
	o.writing, o.closed, o.attended = 0, closed, o.claimant != 0
	return lost
}

// CutFor returns why the outbox was cut off, if it was.
func (o *Outbox) CutFor() messages.CloseReason {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.cutFor
}

// SetReachable says whether the peer has a link.
func (o *Outbox) SetReachable(reachable bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.reachable, o.waited = reachable, 0
	if reachable {
		o.waited = min(o.bytes, o.budget.config.PeerBytes)
	}
}

// Backlog is what waits for one peer.
type Backlog struct {
	Peer      string
	Pushes    int
	Bytes     int64
	Reachable bool

	outbox *Outbox
	since  time.Time
}

func (o *Outbox) backlog() Backlog {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.queue) == 0 {
		return Backlog{}
	}
	return Backlog{Peer: o.owner.ID(), Pushes: len(o.queue), Bytes: o.bytes, Reachable: o.reachable, outbox: o, since: o.queue[0].parcel.queuedAt}
}
