package archive

import (
	"context"
	"errors"
	"runtime"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/fair"
	"github.com/wakurouter/wakurouter/actors/internal/observe"
	"github.com/wakurouter/wakurouter/actors/internal/supervise"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

// maxQueryWait is how long a query waits for its turn at the store.
const maxQueryWait = 2 * time.Second

// NewTurns returns so many places for queries. Their turns at the store are few, so that queries
// leave processors for pushes, and never queue inside a backend that has a bound of its own.
func NewTurns(places int, backend store.Backend, registerer prometheus.Registerer) *fair.Turns {
	turns := max(4, runtime.GOMAXPROCS(0))
	if bounded, is := backend.(interface{ MaxReads() int }); is {
		turns = min(turns, max(bounded.MaxReads()-fair.SpareTurns, 1))
	}
	return fair.NewTurns(places, turns, registerer)
}

// QueryKind is stopped, and its crash costs only its query.
var QueryKind = &supervise.Kind{Name: "query", Parent: "archive", OnCrash: actor.StopDirective}

// Query answers one query and stops. It reads the shards directly rather than
// through their writers, so that a page never waits behind a sync.
type Query struct {
	Lifetime  context.Context
	Messenger *supervise.Messenger
	Observer  *observe.Observer
	Store     store.Backend
	Place     *fair.Place
	// Allow refuses a query that is malformed, or that the embedding program objects to.
	Allow func(*messages.Query) error
}

// Start implements supervise.Behaviour.
func (*Query) Start(actor.Context) {}

// Receive implements supervise.Behaviour.
func (q *Query) Receive(ctx actor.Context, message proto.Message) {
	if request, is := message.(*messages.Query); is {
		page, err := q.run(request)
		q.Place.Leave() // first, since the answer may bring the next query
		q.Messenger.Respond(ctx.Sender(), page, err)
		ctx.Stop(ctx.Self())
	}
}

func (q *Query) run(request *messages.Query) (*messages.Page, error) {
	if err := q.Allow(request); err != nil {
		return nil, err
	}
	began := time.Now()
	ctx, cancel := context.WithTimeout(q.Lifetime, storeTimeout)
	defer cancel()
	if err := q.Place.Await(ctx, maxQueryWait); err != nil {
		return nil, err
	}

	page, err := store.ReadPage(ctx, q.Store, request)
	if _, isFailure := errors.AsType[*messages.Failure](err); err != nil && !isFailure {
		q.Observer.QueryFailed(err)
		return nil, messages.Failf(messages.Code_CODE_UNAVAILABLE, "the store failed or did not answer within %v", storeTimeout)
	}
	q.Observer.Queried(time.Since(began))
	return page, err
}

// Leave implements supervise.Leaver.
func (q *Query) Leave(actor.Context) { q.Place.Leave() }
