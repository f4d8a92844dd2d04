package actors

import (
	"cmp"
	"log/slog"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

// Config is what a tree is built from. Parent, Logger and Encode are required. It is for
// package supervisor: programs set supervisor.Config.
type Config struct {
	// Parent spawns the root of the tree.
	Parent actor.SpawnerContext
	Logger *slog.Logger
	// Metrics may be nil.
	Metrics  prometheus.Registerer
	Cluster  messages.Cluster
	Limits   Limits
	Hooks    Hooks
	Delivery Delivery
	// SubscriptionsFile is where subscriptions are kept for the next run. Empty means nowhere.
	SubscriptionsFile string
	// HolesFile likewise keeps the record of what history lacks.
	HolesFile string
	// Store is nil for a node that keeps no history.
	Store     store.Backend
	Retention store.Retention
	// UnnamedRetention marks the bounds that give way to those which the archive has recorded.
	// With Visiting, the archive's record is neither read nor written.
	UnnamedRetention store.Unnamed
	Visiting         bool
	// SharedStore means that other nodes write to it too.
	SharedStore bool
	// Wrote is told of the entries that a write may have added, and Trimmed of how many a trim
	// has removed. They must not block, and may be nil.
	Wrote   func([]*messages.Entry)
	Trimmed func(count int64)
	// Encode returns the Body of a message's pushes in one dialect.
	Encode func(messages.Dialect, *messages.Entry) []byte
	// Judge applies the network's validators ahead of the router, without blocking, and calls done
	// once. It bounds what waits, and keeps the order of one peer's messages. Nil takes all.
	Judge func(request *messages.Publish, done func(error))
	// Relay queues a message for the gossip network without blocking, and returns
	// how many peers share its topic. Nil means that there is no such network.
	Relay func(*messages.Entry) (peers int, err error)
	// Doorkeeper is only handed on, to the transports. It may be nil.
	Doorkeeper messages.Doorkeeper

	// wall is the wall clock, which tests make jump. Nil means the real one.
	wall func() time.Time
}

// Hooks let the embedding program refuse requests and watch the node. Any may
// be nil. A hook refuses by returning an error, which the peer gets as
// CODE_FORBIDDEN unless it is a *messages.Failure. Hooks run concurrently, and
// must not change their arguments. A shutdown waits for them, so a hook that wants
// one starts it in a goroutine. A hook's panic costs only the request or event in hand.
type Hooks struct {
	// Subscribe delays only the peer that asks.
	Subscribe func(peer string, request *messages.Subscribe) error
	// Query delays only the query.
	Query func(query *messages.Query) error
	// Publish sees every valid message, with its pubsub topic filled in. All other
	// messages wait for it, so it must be quick, and cannot wait for a publish of
	// its own. It cannot stop the gossip network from passing on a message that
	// came from there.
	Publish func(request *messages.Publish) error
	// Event is called for one event at a time. If it falls 4,096 behind, further
	// events are dropped and counted.
	Event func(event *messages.Event)
}

// Delivery says what a node promises its subscribers. With the zero value a subscription gets
// every message while it lives, also across dead links and restarts.
type Delivery struct {
	// AtMostOnce never sends a push twice, and so loses what a dead link has swallowed. A restart
	// then ends every subscription.
	AtMostOnce bool
	// NoSave keeps off the disk who is subscribed to what. A restart then ends every subscription.
	NoSave bool
}

// Limits bound what peers can make a node hold. Zero means the value in DefaultLimits.
type Limits struct {
	// FilterTTL is how long subscriptions wait for an unreachable peer, and for one that is
	// behind and does not gain. It does not run while the node is down.
	FilterTTL time.Duration
	// Subscribers bounds the peers with a subscription, reachable or not. Here and for Criteria,
	// the peer that has been away longest gives way.
	Subscribers int
	// PeerCriteria bounds one peer's pairs of pubsub and content topic.
	PeerCriteria int
	// Criteria bounds those of all peers together.
	Criteria int
	// PeerQueueBytes bounds the pushes that wait in memory for one peer, and again those that it
	// has not confirmed. More wait in history, if they are stored.
	PeerQueueBytes int64
	// QueueBytes bounds the memory of all waiting pushes, in which a message
	// counts once however many peers wait for it.
	QueueBytes int64
	// PublishBytes bounds the messages taken in and not yet answered. At most half
	// of it waits for the store, so that a slow disk does not stop pushes.
	PublishBytes int64
	// Queries bounds the history queries in progress.
	Queries int
	// AddressQuota bounds the bytes that one outside address adds to history in a day. Zero means a
	// quarter of what the archive holds, and a negative number no bound.
	AddressQuota int64
}

// DefaultLimits returns the limits that apply unless others are set.
func DefaultLimits() Limits {
	return Limits{
		FilterTTL:      10 * time.Minute,
		Subscribers:    200_000,
		PeerCriteria:   1000,
		Criteria:       2_000_000,
		PeerQueueBytes: 8 << 20,
		QueueBytes:     256 << 20,
		PublishBytes:   64 << 20,
		Queries:        256,
	}
}

func (l Limits) orDefaults() Limits {
	d := DefaultLimits()
	return Limits{
		FilterTTL:      cmp.Or(l.FilterTTL, d.FilterTTL),
		Subscribers:    cmp.Or(l.Subscribers, d.Subscribers),
		PeerCriteria:   cmp.Or(l.PeerCriteria, d.PeerCriteria),
		Criteria:       cmp.Or(l.Criteria, d.Criteria),
		PeerQueueBytes: cmp.Or(l.PeerQueueBytes, d.PeerQueueBytes),
		QueueBytes:     cmp.Or(l.QueueBytes, d.QueueBytes),
		PublishBytes:   cmp.Or(l.PublishBytes, d.PublishBytes),
		Queries:        cmp.Or(l.Queries, d.Queries),
		AddressQuota:   l.AddressQuota,
	}
}
