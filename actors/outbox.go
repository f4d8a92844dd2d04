package actors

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

// outbox is a session's mailbox for pushes. Unlike protoactor's it is bounded in
// bytes, outlives a crash, and wakes its actor once for a whole burst.
type outbox struct {
	budget *budget
	limit  int64

	mu    sync.Mutex
	queue []slot
	bytes int64
	// waited is the part of bytes that was there when the peer returned. It does not
	// count against the limit, or the next push would cost the peer all of it.
	waited int64
	// attended means that the session knows of the pushes, so put need not wake it.
	attended bool
	// writing is the number of pushes with the link: zero after a discard.
	writing   int
	claimed   bool
	reachable bool
	closed    bool
	cutFor    messages.CloseReason
}

type slot struct {
	parcel       *parcel
	subscription *subscriptionRecord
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

func (o *outbox) put(p *parcel, subscription *subscriptionRecord) putResult {
	o.mu.Lock()
	defer o.mu.Unlock()
	switch full := len(o.queue) > 0 && o.bytes-o.waited+p.size > o.limit; {
	case o.closed || subscription.ended.Load():
		return refusedClosed
	case full && o.reachable:
		return overflowed
	case full:
		return refusedAway
	}
	p.holders.Add(1)
	o.budget.used.Add(slotSize)
	o.queue = append(o.queue, slot{p, subscription})
	o.bytes += p.size
	if o.attended {
		return queued
	}
	o.attended = true
	return needsWaking
}

// claim reserves the outbox for one write, if it has pushes and no write runs.
func (o *outbox) claim() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.claimed {
		return false
	}
	o.claimed = len(o.queue) > 0
	o.attended = o.claimed
	return o.claimed
}

// peek appends the first batch to pushes, and leaves it in the queue.
func (o *outbox) peek(pushes []messages.Push) []messages.Push {
	o.mu.Lock()
	defer o.mu.Unlock()
	bytes := int64(0)
	for i, s := range o.queue {
		if bytes += s.parcel.size; bytes > maxBatchBytes && i > 0 {
			break
		}
		pushes = append(pushes, messages.Push{
			Entry:          s.parcel.entry,
			Body:           s.parcel.bodies[s.subscription.dialect],
			Dialect:        s.subscription.dialect,
			SubscriptionID: s.subscription.id,
		})
	}
	o.writing = len(pushes)
	return pushes
}

// finish ends a write that sent some of the batch, and reports whether more waits.
func (o *outbox) finish(sent int, observe func(queuedAt time.Time)) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	sent = min(sent, o.writing)
	for _, s := range o.queue[:sent] {
		observe(s.parcel.queuedAt)
	}
	o.removeFirst(sent)
	o.writing, o.claimed, o.attended = 0, false, len(o.queue) > 0
	return o.attended
}

func (o *outbox) removeFirst(count int) {
	for _, s := range o.queue[:count] {
		o.bytes -= s.parcel.size
		o.waited = max(o.waited-s.parcel.size, 0)
		s.parcel.release()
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

// discard empties the outbox, opens or closes it, and returns how many pushes
// will now never be sent.
func (o *outbox) discard(closed bool) int {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.cutFor = ""
	return o.empty(closed)
}

// cutOff closes the outbox until its session has dismissed the peer.
func (o *outbox) cutOff(reason messages.CloseReason) int {
	o.mu.Lock()
	defer o.mu.Unlock()
	if !o.closed {
		o.cutFor = reason
	}
	return o.empty(true)
}

func (o *outbox) empty(closed bool) int {
	lost := len(o.queue)
	o.removeFirst(lost)
	o.writing, o.closed, o.attended = 0, closed, o.claimed
	return lost
}

func (o *outbox) cutReason() messages.CloseReason {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.cutFor
}

func (o *outbox) setReachable(reachable bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.reachable, o.waited = reachable, 0
	if reachable {
		o.waited = min(o.bytes, o.limit)
	}
}

// backlog is what waits for one peer.
type backlog struct {
	peer      *peerRecord
	pushes    int
	bytes     int64
	since     time.Time
	reachable bool
}

func (o *outbox) backlog() backlog {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.queue) == 0 {
		return backlog{}
	}
	return backlog{pushes: len(o.queue), bytes: o.bytes, since: o.queue[0].parcel.queuedAt, reachable: o.reachable}
}
