package outbox

import (
	"math"
	"slices"
	"time"

	"github.com/wakurouter/wakurouter/messages"
)

// gap stands for a run of one subscription's pushes that history has. It grows until it is
// first read. Later pushes then wait behind it, so that none is missed or repeated where
// history meets the live ones.
type gap struct {
	feed *Feed
	// lanes has the receive times of the run for each fan-out, since they overtake one another.
	lanes []span
	// next is the receive time from which history is yet to be read.
	next int64
	// filed counts the pushes that history was given, and owed those of them that it has yet to
	// give back. After a restart these are only the ones that are known of.
	filed, owed int
	restored    bool
	// Retention goes by timestamps. oldest is the earliest of those, on a message received at
	// oldestAt, and lateness the most that any was before its receive time.
	oldest, oldestAt, lateness int64
	// inMemory has the pushes of the run that history lacks.
	inMemory []*Parcel
	// pageBytes is the size of the last page read, at readAt.
	pageBytes int64
	readAt    time.Time
}

// span is a range of receive times with both its ends. The zero value is empty.
type span struct{ first, last int64 }

func (s span) covers(at, slack int64) bool {
	return s.last != 0 && s.first-slack <= at && at <= s.last+slack
}

func (s span) with(other span) span {
	switch {
	case other.last == 0:
		return s
	case s.last == 0:
		return other
	}
	return span{min(s.first, other.first), max(s.last, other.last)}
}

func (g *gap) span() (all span) {
	for _, lane := range g.lanes {
		all = all.with(lane)
	}
	return all
}

func (g *gap) add(p *Parcel) {
	at, stamp := p.entry.ReceivedAt, p.entry.Time()
	g.lanes[p.lane] = g.lanes[p.lane].with(span{at, at})
	g.next = min(g.next, at-int64(p.budget.config.Skew))
	g.filed, g.owed = g.filed+1, g.owed+1
	g.lateness = max(g.lateness, at-stamp)
	if stamp < g.oldest {
		g.oldest, g.oldestAt = stamp, at
	}
}

// counted reports whether history must yield as many pushes as are owed.
func (g *gap) counted() bool { return !g.restored && g.span().first > g.feed.narrowedUntil }

func (g *gap) isEmpty() bool { return g.filed == 0 && !g.restored }

// needs returns a time. While history has all from then on, it has all that is yet to be read.
func (g *gap) needs() int64 {
	if g.isEmpty() {
		return math.MaxInt64
	}
	return max(g.oldest, g.next-g.lateness-int64(g.feed.outbox.budget.config.Skew))
}

func (o *Outbox) openGap(f *Feed) *gap {
	if f.open == nil {
		f.open = &gap{feed: f, lanes: make([]span, o.budget.config.Lanes), next: math.MaxInt64, oldest: math.MaxInt64}
		o.placeGap(f.open)
	}
	return f.open
}

func (o *Outbox) placeGap(g *gap) {
	o.queue = append(o.queue, slot{feed: g.feed, gap: g})
	o.setGaps(o.gaps + 1)
}

func (o *Outbox) eachGap(yield func(*gap) bool) {
	for i, left := 0, o.gaps; left > 0; i++ {
		if s := o.queue[i]; s.parcel == nil {
			if left--; !yield(s.gap) {
				return
			}
		}
	}
}

// foldWaiting lets go of each waiting push that history has, and leaves a gap in its place.
func (o *Outbox) foldWaiting() {
	withLink := o.sent + o.writing
	waiting := o.queue[withLink:]
	o.queue = slices.Clone(o.queue[:withLink:withLink])
	o.setGaps(0)
	if withLink == 0 {
		o.queue = nil // a clone would keep the old array
	}
	var wasOpen []*gap
	for _, s := range waiting {
		if s.feed.open != nil { // a push from before it must not join it
			wasOpen, s.feed.open = append(wasOpen, s.feed.open), nil
		}
	}
	for _, s := range waiting {
		o.fold(s)
		if s.parcel == nil && slices.Contains(wasOpen, s.gap) {
			s.feed.open = s.gap
		}
	}
}

func (o *Outbox) fold(s slot) {
	g := s.gap
	if g != nil {
		// The pushes that came out of a gap stand right before it.
		if last := len(o.queue) - 1; last < 0 || o.queue[last] != (slot{feed: s.feed, gap: g}) {
			o.placeGap(g)
		}
		s.feed.open = nil
	} else {
		g = s.feed.open
	}
	switch {
	case s.parcel == nil:
	case s.inMemory && g == nil:
		o.queue = append(o.queue, s)
	case s.inMemory:
		g.inMemory = append(g.inMemory, s.parcel)
	case s.gap != nil:
		g.next, g.owed = min(g.next, s.parcel.entry.ReceivedAt), g.owed+1
		o.release(s.parcel)
	default:
		o.openGap(s.feed).add(s.parcel)
		o.release(s.parcel)
	}
}

// skipEndedGaps drops those whose turn has come after their subscription has ended.
func (o *Outbox) skipEndedGaps() {
	for o.gaps > 0 && o.queue[o.sent].parcel == nil && o.queue[o.sent].feed.closed {
		g := o.queue[o.sent].gap
		o.budget.config.Observer.Dropped(o.owner.ID(), "unsubscribed", g.owed+len(g.inMemory))
		for _, p := range g.inMemory {
			o.release(p)
		}
		o.queue = slices.Delete(o.queue, o.sent, o.sent+1)
		o.setGaps(o.gaps - 1)
	}
}

// audit cuts the peer off if history has been trimmed into one of its gaps.
func (o *Outbox) audit() (cut bool) {
	floor := o.budget.floor.Load()
	for g := range o.eachGap {
		if cut = !g.feed.closed && g.oldestAt <= floor.AsOf && g.needs() < floor.Oldest; cut {
			o.cutOff(messages.CloseHistoryGap, 0)
			break
		}
	}
	return cut
}
