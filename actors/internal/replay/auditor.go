package replay

import (
	"cmp"
	"context"
	"math"
	"sync"

	"github.com/wakurouter/wakurouter/actors/internal/holes"
	"github.com/wakurouter/wakurouter/actors/internal/outbox"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

// Auditor knows the oldest message in history. Retention removes the oldest first, so when that
// changes, a peer that is owed an older one has lost it. Retention and the replayers share it.
type Auditor struct {
	Store   store.Backend
	Budget  *outbox.Budget
	Holes   *holes.Record
	Settled func() int64
	// Shared means that other nodes may trim the store too.
	Shared bool

	mu sync.Mutex
	// oldest is that message's time, and zero if there was none or nobody has looked.
	oldest int64
	// asOf is when the look that found it began.
	asOf int64
}

// Oldest returns the time of the oldest message when history was last seen, or zero.
func (a *Auditor) Oldest() int64 {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.oldest
}

// AfterTrim cuts off the peers that a trim has overtaken, this node's or another's.
func (a *Auditor) AfterTrim(ctx context.Context, removed bool) error {
	if !removed && !a.Shared && a.Oldest() != 0 {
		return nil
	}
	before := a.Oldest()
	err := a.measure(ctx, removed)
	if removed && err == nil {
		a.Holes.Saw(a.Oldest(), 0, true)
	}
	if removed || a.Oldest() != before {
		a.Budget.Audit()
	}
	return err
}

// Look notices a trim that is under way, or that another node has made.
func (a *Auditor) Look(ctx context.Context) error { return a.measure(ctx, false) }

// SetBack forgets what it knows, since receive times have gone back.
func (a *Auditor) SetBack() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.oldest, a.asOf = 0, 0
	a.Budget.SetFloor(outbox.Floor{})
}

// Resume takes what Oldest last returned in the run before, and returns the time before which
// messages have gone since, or zero.
func (a *Auditor) Resume(ctx context.Context, oldest int64) (trimmedBefore int64, err error) {
	if err := a.measure(ctx, true); err != nil {
		return 0, err
	}
	if now := cmp.Or(a.Oldest(), math.MaxInt64); oldest != 0 && now > oldest {
		return now, nil
	}
	return 0, nil
}

// measure gives the outboxes a new floor, if messages have gone or are said to have.
func (a *Auditor) measure(ctx context.Context, removed bool) error {
	asOf := a.Settled()
	first := store.Scan{Forward: true, End: math.MaxInt64, Limit: 1}
	envelopes := first
	envelopes.PubsubTopic = messages.MailTopic
	matches, err := find(ctx, a.Store, first, envelopes)
	if err != nil {
		return err
	}
	oldest := int64(0)
	if len(matches) > 0 {
		oldest = matches[0].Time
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	floor := outbox.Floor{Oldest: cmp.Or(oldest, math.MaxInt64), AsOf: asOf}
	if removed || a.oldest != 0 && floor.Oldest > a.oldest {
		a.Budget.SetFloor(floor)
	}
	if asOf >= a.asOf {
		a.oldest, a.asOf = oldest, asOf
		a.Holes.Saw(oldest, asOf, false)
	}
	return nil
}
