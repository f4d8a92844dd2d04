// Package archive keeps history. The archive actor passes each message to the shard that
// writes it, and each query to an actor of its own. Retention trims beside them.
package archive

import (
	"sync/atomic"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/fair"
	"github.com/wakurouter/wakurouter/actors/internal/observe"
	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/actors/internal/supervise"
	"github.com/wakurouter/wakurouter/actors/internal/suspects"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

// storeTimeout is the longest that one write or query may take the store.
const storeTimeout = 5 * time.Second

// Kind is resumed, and spawns the children that it lacks.
var Kind = &supervise.Kind{Name: "archive", Parent: "node", OnCrash: actor.ResumeDirective}

// Archive supervises the shards, the queries and retention, and bounds what waits for them.
type Archive struct {
	Supervisor *supervise.Supervisor
	Messenger  *supervise.Messenger
	Observer   *observe.Observer
	Suspects   *suspects.List
	Misfiled   Misfiled
	// Health has a record for each shard, which is only read. A node without history has none.
	Health []*Health
	// MaxBacklog bounds the bytes that wait for the shards.
	MaxBacklog int64
	// Turns has a place for each query.
	Turns *fair.Turns
	// A shard calls answered with the weight of each message that it is done with.
	NewShard     func(number int, answered func(weight int64)) *Shard
	NewQuery     func(*fair.Place) *Query
	NewRetention func() *Retention

	shards    []*actor.PID
	retention *actor.PID
	backlog   atomic.Int64
	pace      pace
}

// Start implements supervise.Behaviour.
func (a *Archive) Start(ctx actor.Context) {
	for number := len(a.shards); number < len(a.Health); number++ {
		a.shards = append(a.shards, a.Supervisor.Spawn(ctx, ShardKind, func() supervise.Behaviour {
			shard := a.NewShard(number, func(weight int64) { a.backlog.Add(-weight) })
			shard.pace = &a.pace
			return shard
		}))
	}
	if a.retention == nil && len(a.shards) > 0 {
		a.retention = a.Supervisor.Spawn(ctx, RetentionKind, func() supervise.Behaviour { return a.NewRetention() })
	}
}

// Receive implements supervise.Behaviour.
func (a *Archive) Receive(ctx actor.Context, message proto.Message) {
	var to *actor.PID
	var err error
	switch m := message.(type) {
	case *pb.Routed:
		if to, err = a.shardFor(m.Entry); err != nil {
			a.Observer.NotStored("store_unavailable", 1)
		}
		if err != nil && m.Owed {
			a.Misfiled(&pb.Misfiled{Routed: m, Failure: messages.AsFailure(err)}, ctx.Sender())
			return
		}
	case *messages.Query:
		to, err = a.spawnQuery(ctx, fair.SenderOf(m))
	default:
		return
	}
	if err != nil {
		a.Messenger.Respond(ctx.Sender(), nil, err)
		return
	}
	ctx.Forward(to)
}

func (a *Archive) shardFor(entry *messages.Entry) (*actor.PID, error) {
	number, weight := store.ShardOf(entry.Message.ContentTopic, len(a.shards)), pb.Weight(entry)
	if problem := a.Health[number].refusal(); problem != "" {
		return nil, errNotStored(problem)
	}
	if waiting := a.backlog.Load(); waiting > 0 && waiting+weight > a.MaxBacklog {
		return nil, errNotStored("the store is too far behind")
	}
	a.backlog.Add(weight)
	a.pace.count(1)
	return a.shards[number], nil
}

func (a *Archive) spawnQuery(ctx actor.Context, sender fair.Sender) (*actor.PID, error) {
	if len(a.Health) == 0 {
		return nil, messages.Failf(messages.Code_CODE_UNAVAILABLE, "this node keeps no history")
	}
	place, err := a.Turns.Join(sender)
	if err != nil {
		return nil, err
	}
	return a.Supervisor.Spawn(ctx, QueryKind, func() supervise.Behaviour { return a.NewQuery(place) }), nil
}

// Dropped implements supervise.Dropper.
func (a *Archive) Dropped(message proto.Message) {
	a.Suspects.Blame(message)
	if routed, is := message.(*pb.Routed); is && routed.Owed {
		a.Misfiled(&pb.Misfiled{Routed: routed}, nil)
	}
}

func errNotStored(problem string) error {
	return messages.Failf(messages.Code_CODE_UNAVAILABLE, "the message was not stored, so try again: %s", problem)
}

// Misfiled is told of a message that a subscriber is owed, and that history does not have under
// its receive time. It sees to the publisher's answer.
type Misfiled func(misfiled *pb.Misfiled, publisher *actor.PID)
