package archive

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/observe"
	"github.com/wakurouter/wakurouter/actors/internal/supervise"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

const (
	trimTimeout = 5 * time.Minute
	// cutShowsFor is how long health tells what new bounds have deleted.
	cutShowsFor = 10 * time.Minute
)

// RetentionKind is restarted, and goes on from its records.
var RetentionKind = &supervise.Kind{Name: "retention", Parent: "archive", OnCrash: actor.RestartDirective}

// Retention trims the archive. It is an actor of its own because count and size
// bound all shards together, and so that a long trim delays no write.
type Retention struct {
	Lifetime context.Context
	Observer *observe.Observer
	Log      *slog.Logger
	Store    store.Backend
	Policy   *Policy
	Report   *TrimReport
	// Trimmed is told how many messages each trim has removed. It may be nil.
	Trimmed func(count int64)
	// AfterTrim is called at each tick, since another node may trim too.
	AfterTrim func(ctx context.Context, removed bool) error

	lastErr error
	// cut counts what new bounds have deleted so far.
	cut int64
}

// Start implements supervise.Behaviour.
func (*Retention) Start(actor.Context) {}

// Receive implements supervise.Behaviour.
func (*Retention) Receive(actor.Context, proto.Message) {}

// Interval implements supervise.Ticker.
func (*Retention) Interval() time.Duration { return 2 * time.Second }

// Tick implements supervise.Ticker. No step that fails holds up the next: a full disk
// takes no note, and needs the trim.
func (r *Retention) Tick(actor.Context) {
	ctx, cancel := context.WithTimeout(r.Lifetime, trimTimeout)
	defer cancel()
	policyErr := r.review(ctx)
	now := r.Policy.Calendar.Now()
	defer r.Policy.beginTrim()()
	allYoung := r.Policy.isAllYoung(ctx, now)
	removed, trimErr := r.trim(ctx, now)
	err := errors.Join(policyErr, trimErr, r.Policy.trimmed(ctx, removed, allYoung), r.AfterTrim(ctx, removed > 0))
	r.Observer.Trimmed(removed)
	logChange(r.Log, "trimming", r.lastErr, err)
	if r.lastErr = err; r.Lifetime.Err() == nil {
		r.Report.failure.Store(&err)
	}
}

func (r *Retention) review(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	err := r.Policy.Update(ctx)
	if r.Policy.inForce.Load() == nil {
		return err // nor has the calendar learnt of the last run
	}
	return errors.Join(err, r.Policy.Calendar.advance(ctx, r.Policy.Bounds().Age))
}

func (r *Retention) trim(ctx context.Context, now time.Time) (removed int64, err error) {
	if bounds := r.Policy.Bounds(); bounds != (store.Retention{}) {
		removed, err = r.Store.Trim(ctx, bounds, now)
	}
	if removed > 0 && r.Trimmed != nil {
		r.Trimmed(removed)
	}
	if r.Policy.namedAnew {
		if r.cut += removed; removed > 0 {
			r.reportCut(ctx)
		}
		if err == nil {
			r.cut, r.Policy.namedAnew = 0, false
		}
	}
	return removed, err
}

func (r *Retention) reportCut(ctx context.Context) {
	which := "the oldest"
	if oldest, _, err := span(ctx, r.Store); err == nil && oldest == 0 {
		which = "all that there were"
	} else if err == nil {
		which = "those from before " + time.Unix(0, oldest).UTC().Format(time.RFC3339)
	}
	r.Report.cut.Store(&cut{time.Now(), messages.Warnf("retention_changed", "the new retention bounds have deleted %d messages: %s", r.cut, which)})
}

// TrimReport is what retention shows of itself. Only it writes, and anyone may read.
type TrimReport struct {
	failure atomic.Pointer[error]
	cut     atomic.Pointer[cut]
}

type cut struct {
	at      time.Time
	warning *messages.Warning
}

// Warnings tells of a trim that failed, and of what new bounds have deleted.
func (t *TrimReport) Warnings() (warnings []*messages.Warning) {
	if err := t.failure.Load(); err != nil && *err != nil {
		warnings = append(warnings, messages.Warnf("retention_failing", "retention is failing, so the archive may outgrow its bounds: %v", *err))
	}
	if c := t.cut.Load(); c != nil && time.Since(c.at) < cutShowsFor {
		warnings = append(warnings, c.warning)
	}
	return warnings
}
