// Package actors is the supervisor tree of a node. This package is its API, its root and
// its wiring. The other actors are in the packages below internal, an actor to a file:
//
//	node
//	├── router            routing  validates, and hands messages to the relay
//	├── fanout ×N         routing  owns part of the index, drops repeats, fills outboxes
//	├── expiry            peers    watches every TTL
//	├── sessions          peers
//	│   └── session ×peers         owns the link and outbox of a peer that is there
//	│       └── subscription ×n    owns its criteria and dialect
//	├── archive           archive
//	│   ├── shard ×N               the one writer of its slice of history
//	│   ├── retention              trims the oldest history
//	│   └── query ×live            reads one page from the shards
//	├── replayer ×N       replay   reads back what a peer has missed
//	├── lookout           replay   finds what other nodes write to a shared store
//	├── scribe            ledger   saves subscriptions for the next run
//	├── watchman          health   gathers the warnings of all parts
//	└── a task ×n         supervise  runs work that blocks, such as catch-up
//
// A message goes entrance, router, fanout, archive, shard. Its pushes branch off at the
// fan-out, into an outbox and through a session onto a link. A subscribe goes entrance,
// sessions, session, subscription, and from there to the fan-outs.
//
// What the actors share, and what outlives their crashes, is in outbox (what each peer is owed),
// roster (who wants what) and suspects (messages that were in a crash).
//
// An actor's exported fields are all that it is handed, and wiring.go fills them in.
//
// Programs embed a node through package supervisor, which builds a Tree and connects it
// to the network. They need only Hooks, Limits and Delivery from here.
package actors

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/wakurouter/wakurouter/actors/internal/health"
	"github.com/wakurouter/wakurouter/actors/internal/peers"
	"github.com/wakurouter/wakurouter/actors/internal/supervise"
)

// Tree is a running supervisor tree. It is for package supervisor: programs use supervisor.Node.
type Tree struct {
	wiring   *wiring
	entrance *entrance
	tasks    *supervise.Tasks
	root     *actor.PID

	// running is done once the tree is told to stop, or fails.
	running context.Context
	end     context.CancelCauseFunc
	stopped chan struct{}
}

// Start spawns a tree and returns once it takes requests. It is for package supervisor:
// programs call supervisor.Start.
func Start(config Config) (*Tree, error) {
	config.Limits = config.Limits.orDefaults()
	t := &Tree{stopped: make(chan struct{})}
	t.running, t.end = context.WithCancelCause(context.Background())
	w := newWiring(t.running, config, t.end)
	w.resume()
	w.watchParts()
	t.wiring, t.entrance = w, w.entrance
	t.tasks = w.supervisor.NewTasks(nodeKind.Name, func() { w.messenger.Send(t.root, &supervise.Rebuild{}) })
	if config.Metrics != nil {
		config.Metrics.MustRegister(health.NewGauges(t.summary, w.roster.Criteria, func() bool { return w.ledger != nil && w.ledger.Problem() != "" }))
	}

	started, locals := make(chan struct{}), map[string]*peers.ActorLink{}
	markStarted := sync.OnceFunc(func() { close(started) })
	t.root = w.supervisor.Spawn(config.Parent, nodeKind, func() supervise.Behaviour {
		return &node{
			running: t.running, messenger: w.messenger, entrance: t.entrance, tasks: t.tasks, locals: locals,
			spawnChildren: w.spawnChildren, started: markStarted, stopped: t.rootStopped,
		}
	})
	select {
	case <-started:
		return t, nil
	case <-t.Done():
		return nil, t.Err()
	}
}

// PID returns the root actor. It answers Publish, Subscribe, Unsubscribe and Query.
func (t *Tree) PID() *actor.PID { return t.root }

// Supervise runs work that blocks under an actor of the given kind, and again after each
// panic or restart of the tree. It returns when the work has: by itself, or because ctx
// or the tree has ended.
func (t *Tree) Supervise(ctx context.Context, kind string, work func(context.Context)) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(t.running, cancel)()
	t.tasks.Run(ctx, kind, work)
}

// FollowSubscribers tells one function, which must not block, who is a subscriber: now, and at each change.
func (t *Tree) FollowSubscribers(follower func(peer string, subscribed bool)) {
	t.wiring.roster.Follow(follower)
}

// Done is closed when the tree has stopped, or has failed beyond recovery.
func (t *Tree) Done() <-chan struct{} { return t.running.Done() }

// Err says why the tree failed. It is nil while it runs and after Stop.
func (t *Tree) Err() error {
	if cause := context.Cause(t.running); !errors.Is(cause, context.Canceled) {
		return cause
	}
	return nil
}

// drainPatience is how long a drain waits when no peer takes anything.
const drainPatience = 2 * time.Second

// Drain refuses new requests. It returns when those in progress are answered and
// the peers that are reading have taken their pushes, or when ctx is done.
func (t *Tree) Drain(ctx context.Context) {
	t.entrance.close()
	poll := time.NewTicker(5 * time.Millisecond)
	defer poll.Stop()
	for before, progressAt := 0, time.Now(); ; {
		idle, waiting := t.entrance.isIdle(), t.hurryPushes()
		if waiting != before {
			before, progressAt = waiting, time.Now()
		}
		if idle && (waiting == 0 || time.Since(progressAt) > drainPatience) {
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

// hurryPushes counts those that reachable peers have yet to confirm, and asks them to.
func (t *Tree) hurryPushes() (pushes int) {
	for _, backlog := range t.wiring.budget.Backlogs() {
		if backlog.Reachable {
			pushes += backlog.Pushes
			t.wiring.roster.Hurry(backlog.Peer)
		}
	}
	return pushes
}

// Stop ends every actor and closes every subscriber's link. After a nil error
// the store is no longer in use, and no hook is called again.
func (t *Tree) Stop(ctx context.Context) error {
	t.entrance.close()
	t.end(nil)
	if t.wiring.messenger.Alive(t.root) {
		t.wiring.config.Parent.ActorSystem().Root.Stop(t.root)
	}
	select {
	case <-t.stopped:
		return nil
	case <-ctx.Done():
		return fmt.Errorf("a hook or the store has not returned: %w", ctx.Err())
	}
}

func (t *Tree) rootStopped() {
	t.end(errors.New("the node's supervisor stopped it")) // no effect after Stop
	t.wiring.letPeersGo()
	t.wiring.observer.Close(func() { close(t.stopped) })
}
