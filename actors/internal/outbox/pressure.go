package outbox

import (
	"cmp"
	"slices"

	"github.com/wakurouter/wakurouter/messages"
)

func (b *Budget) exceeded() bool { return b.used.Load() > b.config.TotalBytes }

// shed frees a quarter of the budget, beginning with the peers that have been behind for
// longest. What history has costs nobody a message, so all of that goes first.
func (b *Budget) shed() {
	b.shedding.Lock()
	defer b.shedding.Unlock()
	if !b.exceeded() {
		return
	}
	for _, relieve := range []func(*Outbox){(*Outbox).foldWaiting, (*Outbox).evict, (*Outbox).evictWrite} {
		backlogs := slices.DeleteFunc(b.Backlogs(), func(backlog Backlog) bool { return backlog.Bytes == 0 })
		slices.SortFunc(backlogs, func(x, y Backlog) int { return cmp.Or(x.since.Compare(y.since), cmp.Compare(y.Bytes, x.Bytes)) })
		for _, backlog := range backlogs {
			if b.used.Load() <= b.config.TotalBytes/4*3 {
				return
			}
			backlog.outbox.mu.Lock()
			relieve(backlog.outbox)
			backlog.outbox.mu.Unlock()
			backlog.outbox.owner.Wake()
		}
	}
}

// evict frees the memory that folding has left. If that is only pushes that wait to be
// confirmed, it costs the peer its link, and no message.
func (o *Outbox) evict() {
	switch {
	case slices.ContainsFunc(o.queue, slot.holdsUnstored):
		o.cutOff(messages.CloseMemoryPressure, 0)
	case o.reachable && o.confirms:
		o.setReachable(false)
		o.verdict = Verdict{Reason: messages.CloseMemoryPressure, OnlyLink: true}
	}
}

func (s slot) holdsUnstored() bool { return s.inMemory || s.parcel == nil && len(s.gap.inMemory) > 0 }

// evictWrite is the last resort. It frees the batch that a link which does not confirm is writing.
func (o *Outbox) evictWrite() {
	if o.evict(); o.bytes > 0 {
		o.cutOff(messages.CloseMemoryPressure, 0)
	}
}

// CheckPace cuts off each peer that is there, is behind, and has not gained between
// any of the last three calls.
func (b *Budget) CheckPace() { b.inspect((*Outbox).checkPace) }

func (o *Outbox) checkPace() (cut bool) {
	switch {
	case o.gaps == 0 || !o.reachable:
		o.losses = 0
	case o.gain > 0:
		o.losses = 1
	default:
		o.losses++
	}
	o.gain = 0
	switch {
	case o.losses < 3:
		return false
	case o.queue[0].parcel == nil:
		o.cutOff(messages.CloseHistoryGap, 0) // it has taken all that history would give
	default:
		o.cutOff(messages.CloseSlowConsumer, 0)
	}
	return true
}
