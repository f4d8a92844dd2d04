package actors

import (
	"context"
	"errors"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

// maxQueryWait is how long a query waits for its turn at the store.
const maxQueryWait = 2 * time.Second

// query answers one query and stops. It reads the shards directly rather than
// through their writers, so that a page never waits behind a sync.
type query struct {
	*Tree
	readers chan struct{}
	// givePlaceUp acts once, however often it is called.
	givePlaceUp func()
}

func (*query) start(actor.Context) {}

func (q *query) receive(ctx actor.Context, message proto.Message) {
	if request, is := message.(*messages.Query); is {
		page, err := q.run(request)
		q.givePlaceUp() // first, since the answer may bring the next query
		q.respond(ctx.Sender(), page, err)
		ctx.Stop(ctx.Self())
	}
}

func (q *query) run(request *messages.Query) (*messages.Page, error) {
	if err := request.Validate(); err != nil {
		return nil, err
	}
	if hook := q.config.Hooks.Query; hook != nil {
		if err := hook(request); err != nil {
			return nil, forbidden(err)
		}
	}
	began := time.Now()
	ctx, cancel := context.WithTimeout(q.context(), storeTimeout)
	defer cancel()
	select {
	case q.readers <- struct{}{}:
		defer func() { <-q.readers }()
	case <-time.After(maxQueryWait):
		return nil, messages.Failf(messages.Code_CODE_UNAVAILABLE, "the store is busy")
	case <-ctx.Done():
		return nil, ctx.Err()
	}

	page, err := store.ReadPage(ctx, q.config.Store, request)
	if _, isFailure := errors.AsType[*messages.Failure](err); err != nil && !isFailure {
		q.observer.queryFailed(err)
		return nil, messages.Failf(messages.Code_CODE_UNAVAILABLE, "the store failed or did not answer within %v", storeTimeout)
	}
	q.observer.queries.Inc()
	q.observer.queryLatency.Observe(time.Since(began).Seconds())
	return page, err
}

func (q *query) leave(actor.Context) { q.givePlaceUp() }
