package archive

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/observe"
	"github.com/wakurouter/wakurouter/actors/internal/supervise"
	"github.com/wakurouter/wakurouter/store"
)

const trimTimeout = 5 * time.Minute

// RetentionKind is restarted, and has nothing to rebuild.
var RetentionKind = &supervise.Kind{Name: "retention", Parent: "archive", OnCrash: actor.RestartDirective}

// Retention trims the archive. It is an actor of its own because count and size
// bound all shards together, and so that a long trim delays no write.
type Retention struct {
	Lifetime context.Context
	Observer *observe.Observer
	Log      *slog.Logger
	Store    store.Backend
	Bounds   store.Retention
	// AfterTrim is called at each tick, since another node may trim too.
	AfterTrim func(ctx context.Context, removed bool) error

	lastErr error
}

// Start implements supervise.Behaviour.
func (*Retention) Start(actor.Context) {}

// Receive implements supervise.Behaviour.
func (*Retention) Receive(actor.Context, proto.Message) {}

// Interval implements supervise.Ticker.
func (*Retention) Interval() time.Duration { return 2 * time.Second }

// Tick implements supervise.Ticker.
func (r *Retention) Tick(actor.Context) {
	ctx, cancel := context.WithTimeout(r.Lifetime, trimTimeout)
	defer cancel()
	var removed int64
	var err error
	if r.Bounds != (store.Retention{}) {
		removed, err = r.Store.Trim(ctx, r.Bounds, time.Now())
	}
	err = errors.Join(err, r.AfterTrim(ctx, removed > 0))
	r.Observer.Trimmed(removed)
	logChange(r.Log, "trimming", r.lastErr, err)
	r.lastErr = err
}
