// Package outbox holds what each peer is owed, and the budget of all. A push waits in memory
// until the peer has confirmed it. If the peer is away or behind, those that history has are
// folded into a gap, which is a few numbers, and are read back when their turn comes.
//
// Outboxes are shared, and outlive any crash. A fan-out only puts, through a Feed. A replayer
// only calls Recall and Fill. The rest is for the peer's session and its link. No call blocks.
package outbox

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/wakurouter/wakurouter/messages"
)

// Config sets up a Budget.
type Config struct {
	// TotalBytes bounds the memory of all waiting pushes, and PeerBytes those of one peer.
	TotalBytes, PeerBytes int64
	// Lanes is the number of fan-outs. Each puts its messages in the order of their receive times.
	Lanes int
	// Skew is how far the receive time under which history has a message may be from ours,
	// since another node may have written it first.
	Skew time.Duration
	// Encode returns the body of a message's pushes in one dialect.
	Encode   func(messages.Dialect, *messages.Entry) []byte
	Observer Observer
}

// Observer is told what becomes of pushes. It must not use an outbox.
type Observer interface {
	Pushed(waited time.Duration)
	Unconfirmed(pushes int)
	Dropped(peer, reason string, pushes int)
}

// Budget counts the memory of all waiting pushes, and frees some when it is spent.
type Budget struct {
	config Config
	// recalled is the part of used that was read back from history.
	used, recalled atomic.Int64
	// behind counts the outboxes that have a gap and a link.
	behind   atomic.Int64
	floor    atomic.Pointer[Floor]
	shedding sync.Mutex
	crowd    crowd

	mu       sync.Mutex
	outboxes map[*Outbox]struct{}
}

// NewBudget returns one with no outboxes.
func NewBudget(config Config) *Budget {
	b := &Budget{config: config, outboxes: map[*Outbox]struct{}{}}
	b.floor.Store(&Floor{})
	return b
}

// Used returns the bytes that waiting pushes hold.
func (b *Budget) Used() int64 { return b.used.Load() }

// Behind counts the peers that are there, and catching up from history.
func (b *Budget) Behind() int64 { return b.behind.Load() }

// MayRecall reports whether there is room for more from history, which gets a quarter.
func (b *Budget) MayRecall() bool { return b.recalled.Load() <= b.config.TotalBytes/4 }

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

func (b *Budget) all() []*Outbox {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.AppendSeq(make([]*Outbox, 0, len(b.outboxes)), maps.Keys(b.outboxes))
}

// Backlogs returns those that are not empty.
func (b *Budget) Backlogs() (backlogs []Backlog) {
	for _, o := range b.all() {
		if backlog, some := o.backlog(); some {
			backlogs = append(backlogs, backlog)
		}
	}
	return backlogs
}

// Floor is how far history has been trimmed.
type Floor struct {
	// Oldest is the time of the oldest message that it still has.
	Oldest int64
	// AsOf is a receive time. Later messages may have been stored since.
	AsOf int64
}

// SetFloor takes a new floor. Each outbox is judged by it before it is next used.
func (b *Budget) SetFloor(floor Floor) { b.floor.Store(&floor) }

// Audit cuts off, now, each peer that is owed a message from below the floor.
func (b *Budget) Audit() { b.inspect((*Outbox).audit) }

// CutOffAll cuts off every peer, for when nobody can tell which of them has missed something.
func (b *Budget) CutOffAll() {
	b.inspect(func(o *Outbox) bool {
		o.cutOff(messages.CloseHistoryGap, 0)
		return true
	})
}

func (b *Budget) inspect(check func(*Outbox) (cut bool)) {
	for _, o := range b.all() {
		o.mu.Lock()
		cut := check(o)
		o.mu.Unlock()
		if cut {
			o.owner.Wake()
		}
	}
}
