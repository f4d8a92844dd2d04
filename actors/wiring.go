package actors

import (
	"context"
	"errors"
	"runtime"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/wakurouter/wakurouter/actors/internal/archive"
	"github.com/wakurouter/wakurouter/actors/internal/observe"
	"github.com/wakurouter/wakurouter/actors/internal/outbox"
	"github.com/wakurouter/wakurouter/actors/internal/peers"
	"github.com/wakurouter/wakurouter/actors/internal/roster"
	"github.com/wakurouter/wakurouter/actors/internal/routing"
	"github.com/wakurouter/wakurouter/actors/internal/supervise"
	"github.com/wakurouter/wakurouter/actors/internal/suspects"
	"github.com/wakurouter/wakurouter/messages"
)

// maxFanouts is enough, since a fan-out spends little beside the writes that follow.
const maxFanouts = 8

// kinds are the actors that every tree has, parents first.
var kinds = []*supervise.Kind{
	nodeKind, routing.RouterKind, routing.FanoutKind,
	peers.ExpiryKind, peers.SessionsKind, peers.SessionKind, peers.SubscriptionKind,
	archive.Kind, archive.ShardKind, archive.RetentionKind, archive.QueryKind,
}

// wiring holds what outlasts every actor, and hands each its share. No actor sees the whole.
type wiring struct {
	config     Config
	rules      rules
	messenger  *supervise.Messenger
	supervisor *supervise.Supervisor
	observer   *observe.Observer

	budget   *outbox.Budget
	roster   *roster.Roster
	links    peers.Links
	suspects *suspects.List
	clock    routing.Clock
	recent   []*routing.Recent
	health   []*archive.Health
}

func newWiring(config Config, fatal func(error)) *wiring {
	w := &wiring{
		config:    config,
		rules:     rules{config.Cluster.Topics(), config.Hooks},
		messenger: supervise.NewMessenger(config.Parent.ActorSystem(), failureOf),
		observer:  observe.New(config.Logger, config.Metrics, config.Hooks.Event),
		suspects:  suspects.NewList(),
	}
	w.supervisor = supervise.New(supervise.Config{Messenger: w.messenger, Kinds: kinds, Crashed: w.observer.Crashed, Fatal: fatal})
	w.budget = outbox.NewBudget(outbox.Config{
		TotalBytes: config.Limits.QueueBytes, PeerBytes: config.Limits.PeerQueueBytes, Encode: config.Encode, Dropped: w.observer.Dropped,
	})
	w.roster = roster.New(w.messenger, w.budget)
	for range min(runtime.GOMAXPROCS(0), maxFanouts) {
		w.recent = append(w.recent, routing.NewRecent())
	}
	if config.Store != nil {
		for range config.Store.Shards() {
			w.health = append(w.health, &archive.Health{})
		}
	}
	return w
}

// failureOf gives supervision's errors their codes.
func failureOf(err error) supervise.Failure {
	switch {
	case errors.Is(err, supervise.ErrCrashed):
		return messages.Failf(messages.Code_CODE_INTERNAL, "%v", err)
	case errors.Is(err, supervise.ErrNotARequest):
		return messages.Failf(messages.Code_CODE_BAD_REQUEST, "%v", err)
	}
	return messages.AsFailure(err)
}

// doors are where requests go in, until the root that spawned them stops or restarts.
type doors struct {
	lifetime                  context.Context
	router, sessions, archive *actor.PID
}

// spawnChildren spawns each after those that it sends to.
func (w *wiring) spawnChildren(lifetime context.Context, root actor.SpawnerContext) *doors {
	d := &doors{lifetime: lifetime, archive: w.spawnArchive(lifetime, root)}
	fanouts := w.spawnFanouts(root, d.archive)
	d.router = w.spawnRouter(root, fanouts)
	d.sessions = w.spawnPeers(lifetime, root, fanouts)
	return d
}

func (w *wiring) spawnRouter(root actor.SpawnerContext, fanouts *routing.Fanouts) *actor.PID {
	return w.supervisor.Spawn(root, routing.RouterKind, func() supervise.Behaviour {
		return &routing.Router{
			Messenger: w.messenger, Fanouts: fanouts, Suspects: w.suspects, Clock: &w.clock,
			Cluster: w.config.Cluster, Allow: w.rules.mayPublish, Relay: w.config.Relay,
			HasStore: w.config.Store != nil, MaxAge: w.config.Retention.Age,
		}
	})
}

func (w *wiring) spawnFanouts(root actor.SpawnerContext, archive *actor.PID) *routing.Fanouts {
	fanouts := &routing.Fanouts{Messenger: w.messenger}
	for number, recent := range w.recent {
		fanouts.PIDs = append(fanouts.PIDs, w.supervisor.Spawn(root, routing.FanoutKind, func() supervise.Behaviour {
			return &routing.Fanout{
				Messenger: w.messenger, Observer: w.observer, Archive: archive, Suspects: w.suspects,
				Budget: w.budget, Roster: w.roster, Part: routing.Part{Number: number, Of: len(w.recent)}, Recent: recent,
			}
		}))
	}
	return fanouts
}

func (w *wiring) spawnPeers(lifetime context.Context, root actor.SpawnerContext, index roster.Index) (sessions *actor.PID) {
	limits := w.config.Limits
	tools := &peers.SessionTools{
		Lifetime: lifetime, Supervisor: w.supervisor, Messenger: w.messenger, Observer: w.observer,
		Links: &w.links, Index: index, Allow: w.rules.maySubscribe, TTL: limits.FilterTTL,
		NewSubscription: func(record *roster.Subscription) *peers.Subscription {
			return &peers.Subscription{
				Messenger: w.messenger, Index: index, Record: record,
				MaxPeerCriteria: int64(limits.PeerCriteria), MaxCriteria: int64(limits.Criteria),
			}
		},
	}
	w.supervisor.Spawn(root, peers.ExpiryKind, func() supervise.Behaviour {
		return &peers.Expiry{Roster: w.roster, TTL: limits.FilterTTL}
	})
	return w.supervisor.Spawn(root, peers.SessionsKind, func() supervise.Behaviour {
		return &peers.Sessions{
			Supervisor: w.supervisor, Messenger: w.messenger, Roster: w.roster, MaxSubscribers: limits.Subscribers,
			NewSession: func(peer *roster.Peer) *peers.Session { return &peers.Session{SessionTools: tools, Peer: peer} },
		}
	})
}

func (w *wiring) spawnArchive(lifetime context.Context, root actor.SpawnerContext) *actor.PID {
	backend, turns := w.config.Store, archive.NewTurns()
	return w.supervisor.Spawn(root, archive.Kind, func() supervise.Behaviour {
		return &archive.Archive{
			Supervisor: w.supervisor, Messenger: w.messenger, Observer: w.observer, Suspects: w.suspects, Health: w.health,
			MaxBacklog: w.config.Limits.PublishBytes / 2, MaxQueries: int64(w.config.Limits.Queries),
			NewShard: func(number int, answered func(int64)) *archive.Shard {
				return &archive.Shard{
					Lifetime: lifetime, Messenger: w.messenger, Observer: w.observer, Log: w.config.Logger, Suspects: w.suspects,
					Store: backend.Shards()[number], Health: w.health[number], Answered: answered,
				}
			},
			NewQuery: func(answered func()) *archive.Query {
				return &archive.Query{
					Lifetime: lifetime, Messenger: w.messenger, Observer: w.observer,
					Store: backend, Turns: turns, Allow: w.rules.mayQuery, Answered: answered,
				}
			},
			NewRetention: func() *archive.Retention {
				return &archive.Retention{Lifetime: lifetime, Observer: w.observer, Log: w.config.Logger, Store: backend, Bounds: w.config.Retention}
			},
		}
	})
}

// letPeersGo runs once every actor has stopped.
func (w *wiring) letPeersGo() {
	for _, peer := range w.roster.Peers() {
		peer.Outbox().Close(string(messages.CloseShutdown))
		// A link that has ended may be a connection of the caller's host, which stays open.
		if link := peer.Link(); link != nil && link.Context().Err() == nil {
			link.Close(messages.CloseShutdown)
		}
	}
}
