// Package outbox holds the pushes that wait: each peer's queue, and the budget of all.
//
// The fan-outs and the sessions share these, and they outlive a crash of either. A fan-out
// only puts, through a Feed. All else is for the peer's session. No call blocks.
package outbox

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/wakurouter/wakurouter/messages"
)

// Config sets up a Budget. All of it is required.
type Config struct {
	// TotalBytes bounds the memory of all waiting pushes, and PeerBytes those of one peer.
	TotalBytes, PeerBytes int64
	// Encode returns the body of a message's pushes in one dialect.
	Encode func(messages.Dialect, *messages.Entry) []byte
	// Dropped is told of pushes that will never be sent.
	Dropped func(peer, reason string, pushes int)
}

// Budget counts the memory of all waiting pushes, and frees some when it is spent.
type Budget struct {
	config   Config
	used     atomic.Int64
	shedding sync.Mutex

	mu       sync.Mutex
	outboxes map[*Outbox]struct{}
}

// NewBudget returns one with no outboxes.
func NewBudget(config Config) *Budget {
	return &Budget{config: config, outboxes: map[*Outbox]struct{}{}}
}

// Used returns the bytes that waiting pushes hold.
func (b *Budget) Used() int64 { return b.used.Load() }

// Open returns a new outbox, which is the budget's until it is closed.
func (b *Budget) Open(owner Owner) *Outbox {
	o := &Outbox{budget: b, owner: owner}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.outboxes[o] = struct{}{}
	return o
}

func (b *Budget) forget(o *Outbox) {
	b.mu.Lock()
	defer b.mu.Unlock()
	delete(b.outboxes, o)
}

// Backlogs returns those that are not empty.
func (b *Budget) Backlogs() (backlogs []Backlog) {
	b.mu.Lock()
	outboxes := slices.AppendSeq(make([]*Outbox, 0, len(b.outboxes)), maps.Keys(b.outboxes))
	b.mu.Unlock()
	for _, o := range outboxes {
		if backlog := o.backlog(); backlog.Pushes > 0 {
			backlogs = append(backlogs, backlog)
		}
	}
	return backlogs
}

func (b *Budget) exceeded() bool { return b.used.Load() > b.config.TotalBytes }

// shed frees a quarter of the budget, at the cost of the peers that have been
// behind for longest. Those that keep up are the last to be touched.
func (b *Budget) shed() {
	b.shedding.Lock()
	defer b.shedding.Unlock()
	if !b.exceeded() {
		return
	}
	backlogs := b.Backlogs()
	slices.SortFunc(backlogs, func(x, y Backlog) int {
		return cmp.Or(x.since.Compare(y.since), cmp.Compare(y.Bytes, x.Bytes))
	})
	for _, backlog := range backlogs {
		if b.used.Load() <= b.config.TotalBytes/4*3 {
			return
		}
		backlog.outbox.cutOff(messages.CloseMemoryPressure, 0)
	}
}
