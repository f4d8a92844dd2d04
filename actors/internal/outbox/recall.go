package outbox

import (
	"cmp"
	"slices"
	"time"

	"github.com/wakurouter/wakurouter/messages"
)

// A gap's pages begin small, and double while the peer takes each within quickPage. So a slow
// peer holds little memory, and a fast one needs few reads.
const (
	leastPageBytes, mostPageBytes = 16 << 10, 256 << 10
	quickPage                     = time.Second
)

// Recall asks for the next page of a gap.
type Recall struct {
	Subscription uint64
	// History has the page from the receive time From on, and the whole gap up to Through.
	From, Through int64
	// Newest is when this node received the gap's last message, which must be stored by then.
	Newest int64
	// Oldest is the earliest timestamp that the gap is known to have.
	Oldest int64
	Bytes  int64
	// Counted means that Fill notices if messages are lacking. Empty means that history has none.
	Counted, Empty bool

	gap *gap
}

// Covers reports whether a message that the node received then, give or take, belongs to the gap.
func (r Recall) Covers(entry *messages.Entry, receivedAt int64, giveOrTake time.Duration) bool {
	return r.gap.lanes[r.gap.feed.outbox.budget.laneOf(entry)].covers(receivedAt, int64(giveOrTake))
}

// Page is what history had for a Recall.
type Page struct {
	// Owed are the messages to push, in order. Found also counts those of the gap that need no push.
	Owed  []*messages.Entry
	Found int
	// Next is the receive time of the message that follows, and zero at the gap's end.
	Next int64
}

// Recall returns what to read for the gap whose turn has come, if there is one.
func (o *Outbox) Recall() (recall Recall, some bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	g := o.gapInTurn()
	if g == nil {
		return recall, false
	}
	if g.feed.open == g {
		g.feed.open = nil
	}
	size, newest := int64(leastPageBytes), g.span().last
	if time.Since(g.readAt) < quickPage {
		size = min(2*g.pageBytes, mostPageBytes)
	}
	return Recall{
		Subscription: g.feed.subscription, From: g.next, Through: newest + int64(o.budget.config.Skew), Newest: newest,
		Oldest: g.oldest, Bytes: min(size, o.budget.config.PeerBytes/2), Counted: g.counted(), Empty: g.isEmpty(), gap: g,
	}, true
}

func (o *Outbox) gapInTurn() *gap {
	if o.gaps == 0 || !o.reachable || o.queue[o.sent].parcel != nil {
		return nil
	}
	return o.queue[o.sent].gap
}

// isAPageAhead reports whether a gap's turn has come while more than its last page is
// unconfirmed. It must then wait, or a few dead links would take all the room for recalls.
func (o *Outbox) isAPageAhead() bool {
	g := o.gapInTurn()
	return g != nil && o.queue[o.sent-1].gap != nil && o.sentBytes > max(g.pageBytes, leastPageBytes)
}

// Fill queues a page in front of what is left of its gap, unless the outbox has changed since
// the Recall. It returns how many pushes it took from history.
func (o *Outbox) Fill(recall Recall, page Page) int {
	g := recall.gap
	parcels := make([]*Parcel, len(page.Owed))
	for i, entry := range page.Owed {
		parcels[i] = o.budget.newParcel(&Parcel{entry: entry, inHistory: true, recalled: true})
		defer parcels[i].Release()
		parcels[i].encodeOnce(g.feed.dialect)
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.audit() || o.gapInTurn() != g || g.next != recall.From {
		return 0
	}
	if g.owed = max(g.owed-page.Found, 0); page.Next == 0 && g.owed > 0 && g.counted() {
		o.cutOff(messages.CloseHistoryGap, 0)
		return 0
	}

	var slots []slot
	for _, p := range g.notInMemory(parcels) {
		o.hold(p)
		slots = append(slots, slot{parcel: p, feed: g.feed, gap: g})
	}
	recalled := len(slots)
	g.inMemory = slices.DeleteFunc(g.inMemory, func(p *Parcel) bool {
		due := page.Next == 0 || p.entry.ReceivedAt+int64(o.budget.config.Skew) < page.Next // not before its copy, if it has one
		if due {
			slots = append(slots, slot{parcel: p, feed: g.feed, gap: g, inMemory: true})
		}
		return due
	})
	slices.SortStableFunc(slots, func(a, b slot) int { return cmp.Compare(a.parcel.entry.ReceivedAt, b.parcel.entry.ReceivedAt) })

	g.next, g.pageBytes, g.readAt = cmp.Or(page.Next, recall.Through+1), recall.Bytes, time.Now()
	if page.Next == 0 {
		o.queue = slices.Replace(o.queue, o.sent, o.sent+1, slots...)
		o.setGaps(o.gaps - 1)
	} else {
		o.queue = slices.Insert(o.queue, o.sent, slots...)
	}
	return recalled
}

// notInMemory leaves out of a page what the gap holds already: a write that seemed to fail may
// have got through.
func (g *gap) notInMemory(page []*Parcel) []*Parcel {
	if len(g.inMemory) == 0 {
		return page
	}
	held := map[messages.Hash]bool{}
	for _, p := range g.inMemory {
		if !p.entry.Message.Ephemeral {
			held[messages.Hash(p.entry.Hash)] = true
		}
	}
	return slices.DeleteFunc(page, func(p *Parcel) bool { return held[messages.Hash(p.entry.Hash)] })
}
