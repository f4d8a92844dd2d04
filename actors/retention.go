package actors

import (
	"context"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/store"
)

const trimTimeout = 5 * time.Minute

// retention trims the archive. It is an actor of its own because count and size
// bound all shards together, and so that a long trim delays no write.
type retention struct {
	*Tree
	lastErr error
}

func (*retention) start(actor.Context) {}

func (*retention) receive(actor.Context, proto.Message) {}

func (*retention) interval() time.Duration { return 2 * time.Second }

func (r *retention) tick(actor.Context) {
	if r.config.Retention == (store.Retention{}) {
		return
	}
	ctx, cancel := context.WithTimeout(r.context(), trimTimeout)
	defer cancel()
	removed, err := r.config.Store.Trim(ctx, r.config.Retention, time.Now())
	r.observer.trimmed.Add(float64(removed))
	logChange(r.config.Logger, "trimming", r.lastErr, err)
	r.lastErr = err
}
