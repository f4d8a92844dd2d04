package outbox

import (
	"slices"
	"time"

	"github.com/wakurouter/wakurouter/messages"
)

// awayAndFull is why a peer loses its subscriptions when more waits in memory than it may
// have, while it has no link.
const awayAndFull messages.CloseReason = "peer_queue_full"

// Feed is one subscription's way into its peer's outbox, whose lock guards it.
type Feed struct {
	outbox       *Outbox
	subscription uint64
	id           string
	dialect      messages.Dialect
	closed       bool
	// open is the gap that takes its pushes, until that is first read.
	open *gap
	// narrowedUntil is a receive time. A gap that begins before it may count pushes that
	// are no longer wanted.
	narrowedUntil int64
}

// NewFeed returns the feed of a subscription, whose pushes go out in that dialect and under that id.
func (o *Outbox) NewFeed(subscription uint64, dialect messages.Dialect, id string) *Feed {
	return &Feed{outbox: o, subscription: subscription, dialect: dialect, id: id}
}

// Close stops pushes before the fan-outs have heard that the subscription has ended.
func (f *Feed) Close() {
	f.outbox.mu.Lock()
	defer f.outbox.mu.Unlock()
	f.closed = true
}

// Narrow says that the subscription is about to lose criteria. The fan-outs hear of it later.
func (f *Feed) Narrow() {
	f.outbox.mu.Lock()
	defer f.outbox.mu.Unlock()
	f.narrowedUntil = time.Now().Add(time.Minute).UnixNano()
}

// Put adds a push to what the peer is owed, and wakes its session if need be.
func (f *Feed) Put(p *Parcel) { f.change(p, f.put) }

// Misfiled says that history lacks a message that was put, or has it under another receive
// time than Config.Skew allows. Zero stands for none. A peer that is still owed the message
// keeps it in memory, as p.
func (f *Feed) Misfiled(p *Parcel, filedAt int64) {
	f.change(p, func(p *Parcel) (wake bool) { return f.misfiled(p, filedAt) })
}

func (f *Feed) change(p *Parcel, apply func(*Parcel) (wake bool)) {
	o := f.outbox
	p.encodeOnce(f.dialect)
	if o.budget.exceeded() {
		o.budget.shed()
	}
	o.mu.Lock()
	wake := !o.closed && !f.closed && apply(p)
	o.mu.Unlock()
	o.owner.Stir()
	switch {
	case !wake:
	case p.holders.Load() > 1+crowdSize: // its maker is one
		o.budget.crowd.wakeSoon(o.owner)
	default:
		o.owner.Wake()
	}
}

func (f *Feed) put(p *Parcel) (wake bool) {
	o := f.outbox
	o.gain--
	full := (f.open == nil || !p.inHistory) && o.isFullFor(p)
	if full {
		o.foldWaiting()
	}
	switch {
	case p.inHistory && (full || f.open != nil || !o.reachable):
		o.openGap(f).add(p)
	case !p.inHistory && o.isFullFor(p):
		return o.overflow()
	case f.open != nil:
		o.hold(p)
		f.open.inMemory = append(f.open.inMemory, p)
	default:
		o.hold(p)
		o.queue = append(o.queue, slot{parcel: p, feed: f, inMemory: !p.inHistory})
	}
	wake = o.reachable && !o.attended
	o.attended = o.attended || wake
	return wake
}

func (f *Feed) misfiled(p *Parcel, filedAt int64) (wake bool) {
	o, at := f.outbox, p.entry.ReceivedAt
	for i, s := range slices.Backward(o.queue) {
		switch {
		case s.feed != f:
		case s.parcel != nil && s.parcel.entry == p.entry:
			o.queue[i].inMemory = true
			return false
		case s.parcel == nil && s.gap.lanes[p.lane].covers(at, 0):
			if filedAt < at && s.gap.lanes[p.lane].covers(filedAt, int64(o.budget.config.Skew)) {
				// It will be read all the same, but once, and the gap may have counted it twice.
				s.gap.owed = max(s.gap.owed-1, 0)
				return false
			}
			if s.gap.filed, s.gap.owed = max(s.gap.filed-1, 0), max(s.gap.owed-1, 0); o.isFullFor(p) {
				return o.overflow()
			}
			o.hold(p)
			s.gap.inMemory = append(s.gap.inMemory, p)
			return false
		}
	}
	return false
}

// isFullFor leaves out what is sent, which has a limit of its own.
func (o *Outbox) isFullFor(p *Parcel) bool {
	waiting := o.bytes - o.sentBytes
	return waiting > 0 && waiting-o.waited+p.size > o.budget.config.PeerBytes
}

func (o *Outbox) overflow() (wake bool) {
	if o.reachable {
		o.cutOff(messages.CloseSlowConsumer, 1)
	} else {
		o.cutOff(awayAndFull, 1)
	}
	return true
}
