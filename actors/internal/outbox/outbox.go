package outbox

import (
	"sync"
	"time"

	"github.com/wakurouter/wakurouter/messages"
)

const (
	// slotSize is what a place in a queue weighs, with the slack of its slice.
	slotSize = 48
	// An emptied queue keeps this many slots.
	spareSlots = 16
)

// Owner is the peer that an outbox belongs to.
type Owner interface {
	ID() string
	// Wake tells its session to look at the outbox.
	Wake()
	// Stir says that it is owed more.
	Stir()
}

// Outbox is a session's mailbox for pushes. Unlike protoactor's it is bounded in
// bytes, outlives a crash, and wakes its actor once for a whole burst.
type Outbox struct {
	budget *Budget
	owner  Owner

	mu sync.Mutex
	// queue is all that the peer is owed, in order: what is sent and not confirmed, what is
	// being written, and what waits.
	queue []slot
	sending
	// bytes is the size of the parcels that it holds, and gaps the number of its gaps.
	bytes int64
	gaps  int
	// waited is the part of bytes that was there when the peer returned. It does not
	// count against the limit, or the next push would cost the peer all of it.
	waited int64
	// gain is how many more pushes the peer has taken than have come, since its pace was
	// last checked, and losses is how many checks in a row found none.
	gain, losses int32

	// attended means that the session knows of the pushes, so a put need not wake it.
	attended bool
	// revoked means that the claimant's link has been given up, so its write must not begin.
	revoked bool

	reachable, closed bool
	verdict           Verdict
}

// slot is a push or, without a parcel, the place of a gap.
type slot struct {
	parcel *Parcel
	feed   *Feed
	// gap is also set on a push that came out of one, so that it can go back.
	gap *gap
	// inMemory marks a push that history cannot give back.
	inMemory bool
}

// Verdict is what a session must do about its outbox. The zero value is nothing.
type Verdict struct {
	Reason messages.CloseReason
	// OnlyLink means that the link must go and the subscriptions stay. Otherwise pushes
	// have been lost, so both go.
	OnlyLink bool
}

// Verdict returns the one that stands.
func (o *Outbox) Verdict() Verdict {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.audit()
	return o.verdict
}

// SetReachable says whether the peer has a link. One without is owed again what it had
// not confirmed, and holds in memory only what history lacks.
func (o *Outbox) SetReachable(reachable bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.verdict.OnlyLink {
		o.verdict = Verdict{}
	}
	o.setReachable(reachable)
}

func (o *Outbox) setReachable(reachable bool) {
	if reachable == o.reachable {
		return
	}
	o.setState(o.gaps, reachable)
	o.waited, o.gain, o.losses = 0, 0, 0
	if reachable {
		o.waited = min(o.bytes, o.budget.config.PeerBytes)
	} else {
		o.revoked = true
		o.takeBack()
		o.foldWaiting()
	}
}

func (o *Outbox) setGaps(gaps int) { o.setState(gaps, o.reachable) }

// setState keeps the budget's count of the peers that are behind.
func (o *Outbox) setState(gaps int, reachable bool) {
	switch was, is := o.gaps > 0 && o.reachable, gaps > 0 && reachable; {
	case is && !was:
		o.budget.behind.Add(1)
	case was && !is:
		o.budget.behind.Add(-1)
	}
	o.gaps, o.reachable = gaps, reachable
}

// Discard empties the outbox, and opens it again if it was cut off.
func (o *Outbox) Discard(reason string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.empty(reason, 0)
	o.closed, o.verdict = false, Verdict{}
}

// Close empties the outbox for good. If its position is saved, only what history lacks is lost.
func (o *Outbox) Close(reason string, saved bool) {
	o.budget.forget(o)
	o.mu.Lock()
	defer o.mu.Unlock()
	spared := 0
	if saved {
		o.setReachable(false)
		for g := range o.eachGap {
			spared += g.owed
		}
	}
	o.empty(reason, -spared)
	o.closed = true
}

// CutOff drops all that the peer is owed, with a Verdict for its session.
func (o *Outbox) CutOff(reason messages.CloseReason) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.cutOff(reason, 0)
}

// cutOff frees the outbox at once, and closes it until its session has dismissed the peer.
func (o *Outbox) cutOff(reason messages.CloseReason, refused int) {
	if !o.closed {
		o.empty(string(reason), refused)
		o.closed, o.verdict = true, Verdict{Reason: reason}
	}
}

// empty reports as dropped all that was not sent, and more.
func (o *Outbox) empty(reason string, more int) {
	o.budget.config.Observer.Dropped(o.owner.ID(), reason, o.pushes()-o.sent+more)
	for _, s := range o.queue {
		if s.parcel != nil {
			o.release(s.parcel)
			continue
		}
		for _, p := range s.gap.inMemory {
			o.release(p)
		}
		s.feed.open = nil
	}
	o.queue, o.sending = nil, sending{claimant: o.claimant}
	o.setGaps(0)
	o.attended = o.claimant != 0
}

func (o *Outbox) hold(p *Parcel) {
	p.holders.Add(1)
	o.budget.used.Add(slotSize)
	o.bytes += p.size
}

func (o *Outbox) release(p *Parcel) {
	o.bytes -= p.size
	o.waited = max(o.waited-p.size, 0)
	o.budget.used.Add(-slotSize)
	p.Release()
}

// pushes counts all that the peer is known to be owed.
func (o *Outbox) pushes() int {
	pushes := len(o.queue) - o.gaps
	for g := range o.eachGap {
		pushes += g.owed + len(g.inMemory)
	}
	return pushes
}

// Backlog is what one peer is owed.
type Backlog struct {
	Peer   string
	Pushes int
	// Bytes is the size of those in memory.
	Bytes     int64
	Reachable bool

	outbox *Outbox
	since  time.Time
}

func (o *Outbox) backlog() (backlog Backlog, some bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.queue) == 0 {
		return backlog, false
	}
	backlog = Backlog{Peer: o.owner.ID(), Pushes: o.pushes(), Bytes: o.bytes, Reachable: o.reachable, outbox: o}
	if first := o.queue[0]; first.parcel != nil {
		backlog.since = first.parcel.queuedAt
	} else {
		backlog.since = time.Unix(0, first.gap.next)
	}
	return backlog, true
}
