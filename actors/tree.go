// Package actors is the supervisor tree of a node, an actor to a file:
//
//	node
//	├── router            validates, and hands messages to the relay
//	├── fanout ×N         owns part of the index, drops repeats, fills outboxes
//	├── expiry            sweeps every TTL
//	├── sessions
//	│   └── session ×peers        owns a peer's link and outbox
//	│       └── subscription ×n   owns its criteria and dialect
//	└── archive
//	    ├── shard ×N      the one writer of its slice of history
//	    ├── retention     trims the oldest history
//	    └── query ×live   reads one page from the shards
//
// A message goes router, fanout, archive, shard. Its pushes branch off at the
// fan-out, into an outbox and through a session onto a link.
//
// Programs embed a node through package supervisor, which builds a Tree and
// connects it to the network.
package actors

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/pool"
	"github.com/wakurouter/wakurouter/messages"
)

// maxFanouts is enough, since a fan-out spends little beside the writes that follow.
const maxFanouts = 8

// Tree is a running supervisor tree.
type Tree struct {
	config Config
	topics []string
	system *actor.ActorSystem
	root   *actor.PID

	// What must outlast any one actor.
	roster   *roster
	budget   *budget
	suspects *suspects
	shards   []*shardHealth
	// These are each for one actor alone: the node, a fan-out, the router.
	locals       map[string]*actorLink
	pushed       []recent
	lastReceived int64

	// What the root's current incarnation has started.
	router, expiry, sessions, archive atomic.Pointer[actor.PID]
	fanouts                           []atomic.Pointer[actor.PID]
	// lifetime becomes ready too once all those have been started.
	lifetime, ready atomic.Pointer[context.Context]

	peerPool pool.Pool
	census   census
	observer *observer

	requests     atomic.Int64
	publishBytes atomic.Int64
	draining     atomic.Bool

	started, stopped chan struct{}
	markStarted      func()
	failed           context.Context
	fail             context.CancelCauseFunc

	// beforeReceive lets tests crash any actor.
	beforeReceive atomic.Pointer[func(*kind, proto.Message)]
}

// Start spawns a tree and returns once it takes requests.
func Start(config Config) (*Tree, error) {
	config.Limits = config.Limits.orDefaults()
	t := &Tree{
		config:   config,
		topics:   config.Cluster.Topics(),
		system:   config.Parent.ActorSystem(),
		roster:   newRoster(),
		budget:   &budget{limit: config.Limits.QueueBytes},
		suspects: newSuspects(),
		locals:   map[string]*actorLink{},
		fanouts:  make([]atomic.Pointer[actor.PID], min(runtime.GOMAXPROCS(0), maxFanouts)),
		started:  make(chan struct{}),
		stopped:  make(chan struct{}),
	}
	t.markStarted = sync.OnceFunc(func() { close(t.started) })
	t.failed, t.fail = context.WithCancelCause(context.Background())
	for range t.fanouts {
		t.pushed = append(t.pushed, newRecent())
	}
	if config.Store != nil {
		for range config.Store.Shards() {
			t.shards = append(t.shards, &shardHealth{})
		}
	}
	t.observer = newObserver(t)
	t.root = t.spawn(config.Parent, nodeKind, func() behaviour { return &node{Tree: t} })
	select {
	case <-t.started:
		return t, nil
	case <-t.failed.Done():
		return nil, t.Err()
	}
}

// PID returns the root actor. It answers Publish, Subscribe, Unsubscribe and Query.
func (t *Tree) PID() *actor.PID { return t.root }

// Done is closed when the tree has stopped, or has failed beyond recovery.
func (t *Tree) Done() <-chan struct{} { return t.failed.Done() }

// Err says why the tree failed. It is nil while it runs and after Stop.
func (t *Tree) Err() error {
	if cause := context.Cause(t.failed); !errors.Is(cause, context.Canceled) {
		return cause
	}
	return nil
}

// drainPatience is how long a drain waits when no peer takes anything.
const drainPatience = 2 * time.Second

// Drain refuses new requests. It returns when those in progress are answered and
// the peers that are reading have been sent their pushes, or when ctx is done.
func (t *Tree) Drain(ctx context.Context) {
	t.draining.Store(true)
	poll := time.NewTicker(5 * time.Millisecond)
	defer poll.Stop()
	for before, progressAt := 0, time.Now(); ; {
		waiting := t.roster.pushesToSend()
		if waiting != before {
			before, progressAt = waiting, time.Now()
		}
		if t.requests.Load() == 0 && (waiting == 0 || time.Since(progressAt) > drainPatience) {
			return
		}
		select {
		case <-poll.C:
		case <-ctx.Done():
			return
		case <-t.Done():
			return
		}
	}
}

// Stop ends every actor and closes every subscriber's link. After a nil error
// the store is no longer in use, and no hook is called again.
func (t *Tree) Stop(ctx context.Context) error {
	t.draining.Store(true)
	t.fail(nil)
	if _, alive := t.system.ProcessRegistry.Get(t.root); alive {
		t.system.Root.Stop(t.root)
	}
	select {
	case <-t.stopped:
		return nil
	case <-ctx.Done():
		return fmt.Errorf("a hook or the store has not returned: %w", ctx.Err())
	}
}

// context is done when the root stops or restarts.
func (t *Tree) context() context.Context { return *t.lifetime.Load() }

func (t *Tree) send(to *actor.PID, message proto.Message) { t.system.Root.Send(to, message) }

// checkServed refuses a pubsub topic that no message on this node will have.
func (t *Tree) checkServed(pubsubTopic string) error {
	if slices.Contains(t.topics, pubsubTopic) {
		return nil
	}
	return messages.Failf(messages.Code_CODE_UNSUPPORTED_TOPIC,
		"this node does not serve pubsub topic %.80q; it serves %.400s", pubsubTopic, fmt.Sprint(t.topics))
}

// forbidden turns a hook's refusal into a Failure, with a code that peers take for one.
func forbidden(err error) error {
	failure, isFailure := errors.AsType[*messages.Failure](err)
	switch {
	case err == nil, isFailure && failure == nil:
		return nil
	case failure.GetCode() >= messages.Code_CODE_BAD_REQUEST:
		return failure
	}
	return messages.Failf(messages.Code_CODE_FORBIDDEN, "%v", err)
}
