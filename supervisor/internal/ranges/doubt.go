package ranges

import (
	"context"
	"math"
	"time"
)

// This file finds the sums that may no longer be true.

const (
	// lateWrite is how long after its timestamp another node is expected to store a message.
	lateWrite = 2 * time.Minute
	// recheckEvery is how long it takes to read all of a shared store again, a little at each read.
	recheckEvery = time.Hour
)

func (x *index) doubt(r Range) {
	first, end := x.touching(r)
	for i := first; i < end; i++ {
		x.leaves[i].stale = true
	}
}

// news is what this node has done to the archive since an index was last read.
type news struct {
	// written has the moments of the entries that were added.
	written map[int64]struct{}
	trimmed int64
}

func noNews() news { return news{written: map[int64]struct{}{}} }

func (x *index) doubtAfter(n news) {
	if len(n.written) >= maxMoments {
		x.doubt(everything())
		return
	}
	for moment := range n.written {
		start := moment << momentShift
		x.doubt(Between(start, start+min(1<<momentShift, math.MaxInt64-start)))
	}
	// Retention removes the oldest first, so none of those lay past as many items as were counted here.
	for i := 0; n.trimmed > 0 && i < len(x.leaves); i++ {
		if l := &x.leaves[i]; !l.stale && l.Count > 0 {
			l.stale, n.trimmed = true, n.trimmed-l.Count
		}
	}
}

// findOldest also doubts what a trim has taken that has not been reported: one under way, or another node's.
func (x *index) findOldest(ctx context.Context) error {
	all := everything()
	first, err := newReader(x.store, x.scope, all, 1).peek(ctx, 1, all.To)
	if err != nil {
		return err
	}
	oldest := all.To
	if len(first) > 0 {
		oldest = first[0]
	}
	x.doubt(Range{x.oldest, oldest})
	x.oldest = oldest
	return nil
}

// othersWatch is how far an index has followed what others do to a shared store.
type othersWatch struct {
	readAt, checkedAt time.Time
	// nextCheck is where reading it all again goes on.
	nextCheck Item
	// messages is how many the whole store had.
	messages int64
}

// doubtOthers doubts what is recent, a share of the rest, and all if the store has shrunk.
func (x *index) doubtOthers(ctx context.Context) {
	w, now := &x.others, time.Now()
	// Not at each step of one comparison. Until then a write is as if still on its way.
	if now.Sub(w.readAt) < time.Second {
		return
	}
	x.doubt(Between(max(min(w.readAt.UnixNano(), now.UnixNano())-int64(lateWrite), 0), math.MaxInt64))
	w.readAt = now

	if share := int(float64(len(x.leaves)) * float64(now.Sub(w.checkedAt)) / float64(recheckEvery)); share > 0 {
		first, _ := x.touching(Range{From: w.nextCheck})
		end := x.rangeOf(min(first+share, len(x.leaves)) - 1).To
		x.doubt(Range{w.nextCheck, end})
		if w.nextCheck, w.checkedAt = end, now; end == everything().To {
			w.nextCheck = Item{}
		}
	}

	var messages int64
	for _, shard := range x.store.Shards() {
		usage, err := shard.Usage(ctx)
		if err != nil {
			return
		}
		messages += usage.Messages
	}
	if messages < w.messages-w.messages/50 {
		x.doubt(everything())
	}
	w.messages = messages
}
