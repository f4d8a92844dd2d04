package actors

import (
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

// archive supervises the shards and the queries, and bounds what waits for them.
type archive struct {
	*Tree
	writers   []*actor.PID
	retention *actor.PID
	// backlog is the bytes handed to the shards and not yet answered.
	backlog atomic.Int64
	queries atomic.Int64
	// readers are the turns at the store. They are few, so that queries leave
	// processors for pushes.
	readers chan struct{}
}

func (a *archive) start(ctx actor.Context) {
	if a.config.Store == nil {
		return
	}
	t, shards := a.Tree, a.config.Store.Shards()
	for number := len(a.writers); number < len(shards); number++ {
		a.writers = append(a.writers, t.spawn(ctx, shardKind, func() behaviour {
			return &shard{Tree: t, store: shards[number], health: t.shards[number], backlog: &a.backlog}
		}))
	}
	if a.retention == nil {
		a.readers = make(chan struct{}, max(4, runtime.GOMAXPROCS(0)))
		a.retention = t.spawn(ctx, retentionKind, func() behaviour { return &retention{Tree: t} })
	}
}

func (a *archive) receive(ctx actor.Context, message proto.Message) {
	var to *actor.PID
	var err error
	switch m := message.(type) {
	case *pb.Routed:
		if to, err = a.writerFor(m.Entry); err != nil {
			a.observer.notStored("store_unavailable", 1)
		}
	case *messages.Query:
		to, err = a.spawnQuery(ctx)
	default:
		return
	}
	if err != nil {
		a.respond(ctx.Sender(), nil, err)
		return
	}
	ctx.Forward(to)
}

func (a *archive) writerFor(entry *messages.Entry) (*actor.PID, error) {
	number := store.ShardOf(entry.Message.ContentTopic, len(a.writers))
	if problem := a.shards[number].refusal(); problem != "" {
		return nil, errNotStored(problem)
	}
	if waiting := a.backlog.Load(); waiting > 0 && waiting+weightOf(entry) > a.config.Limits.PublishBytes/2 {
		return nil, errNotStored("the store is too far behind")
	}
	a.backlog.Add(weightOf(entry))
	return a.writers[number], nil
}

func (a *archive) spawnQuery(ctx actor.Context) (*actor.PID, error) {
	if a.config.Store == nil {
		return nil, messages.Failf(messages.Code_CODE_UNAVAILABLE, "this node keeps no history")
	}
	if limit := int64(a.config.Limits.Queries); a.queries.Load() >= limit {
		return nil, messages.Failf(messages.Code_CODE_TOO_MANY_REQUESTS, "the node is busy: %d queries are in progress", limit)
	}
	a.queries.Add(1)
	givePlaceUp := sync.OnceFunc(func() { a.queries.Add(-1) })
	return a.spawn(ctx, queryKind, func() behaviour { return &query{Tree: a.Tree, readers: a.readers, givePlaceUp: givePlaceUp} }), nil
}

func weightOf(entry *messages.Entry) int64 { return int64(proto.Size(entry) + messageOverhead) }

func errNotStored(problem string) error {
	return messages.Failf(messages.Code_CODE_UNAVAILABLE, "the message was not stored, so try again: %s", problem)
}
