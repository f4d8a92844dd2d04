package actors

import (
	"context"
	"errors"
	"runtime"
	"slices"
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/wakurouter/wakurouter/actors/internal/archive"
	"github.com/wakurouter/wakurouter/actors/internal/fair"
	"github.com/wakurouter/wakurouter/actors/internal/health"
	"github.com/wakurouter/wakurouter/actors/internal/holes"
	"github.com/wakurouter/wakurouter/actors/internal/ledger"
	"github.com/wakurouter/wakurouter/actors/internal/observe"
	"github.com/wakurouter/wakurouter/actors/internal/outbox"
	"github.com/wakurouter/wakurouter/actors/internal/peers"
	"github.com/wakurouter/wakurouter/actors/internal/replay"
	"github.com/wakurouter/wakurouter/actors/internal/roster"
	"github.com/wakurouter/wakurouter/actors/internal/routing"
	"github.com/wakurouter/wakurouter/actors/internal/rules"
	"github.com/wakurouter/wakurouter/actors/internal/supervise"
	"github.com/wakurouter/wakurouter/actors/internal/suspects"
	"github.com/wakurouter/wakurouter/messages"
)

const (
	// maxFanouts is enough, since a fan-out spends little beside the writes that follow.
	maxFanouts = 8
	// Replayers take at most half the processors, and fewer of a database's connections than queries.
	leastReplayers, mostReplayers = 2, 3
)

// kinds are the actors that every tree has, parents first.
var kinds = []*supervise.Kind{
	nodeKind, routing.RouterKind, routing.FanoutKind,
	peers.ExpiryKind, peers.SessionsKind, peers.SessionKind, peers.SubscriptionKind,
	archive.Kind, archive.ShardKind, archive.RetentionKind, archive.QueryKind,
	replay.ReplayerKind, replay.LookoutKind, ledger.ScribeKind, health.WatchmanKind,
}

// wiring holds what outlasts every actor, and hands each its share. No actor sees the whole.
type wiring struct {
	config     Config
	rules      rules.Rules
	messenger  *supervise.Messenger
	supervisor *supervise.Supervisor
	observer   *observe.Observer
	entrance   *entrance

	budget   *outbox.Budget
	roster   *roster.Roster
	links    peers.Links
	suspects *suspects.List
	clock    routing.Clock
	recent   *routing.Recent
	health   []*archive.Health
	turns    *fair.Turns
	auditor  *replay.Auditor
	holes    *holes.Record

	board      health.Board
	timestamps routing.Timestamps
	trims      archive.TrimReport
	// policy is nil without a store, watch unless that is shared, and ledger unless subscriptions are saved.
	policy *archive.Policy
	watch  *replay.Watch
	ledger *ledger.Ledger

	fanouts int
	skew    time.Duration
}

func newWiring(running context.Context, config Config, fatal func(error)) *wiring {
	if config.wall == nil {
		config.wall = time.Now
	}
	w := &wiring{
		config:    config,
		clock:     routing.Clock{Wall: config.wall},
		rules:     rules.Rules{Served: config.Cluster.Topics(), PublishHook: config.Hooks.Publish, SubscribeHook: config.Hooks.Subscribe, QueryHook: config.Hooks.Query},
		messenger: supervise.NewMessenger(config.Parent.ActorSystem(), failureOf),
		observer:  observe.New(config.Logger, config.Metrics, config.Hooks.Event),
		suspects:  suspects.NewList(),
		fanouts:   min(runtime.GOMAXPROCS(0), maxFanouts),
	}
	w.holes = &holes.Record{Path: config.HolesFile, Log: config.Logger, Now: w.clock.Now}
	if w.holes.Open(); config.Store == nil {
		w.holes.Saw(0, w.clock.Now(), false) // the last run may have had one
	}
	w.settleBounds()
	w.supervisor = supervise.New(supervise.Config{Messenger: w.messenger, Kinds: kinds, Crashed: w.observer.Crashed, Fatal: fatal})
	w.entrance = &entrance{
		messenger: w.messenger, observer: w.observer, links: &w.links, clock: &w.clock, holes: w.holes, running: running, judge: config.Judge,
		intake: fair.NewIntake(config.Limits.PublishBytes, w.quota, config.Metrics),
	}
	w.turns = archive.NewTurns(config.Limits.Queries, config.Store, config.Metrics)
	if config.Store != nil && config.SharedStore {
		w.skew, w.watch = sharedSkew, replay.NewWatch()
	}
	w.budget = outbox.NewBudget(outbox.Config{
		TotalBytes: config.Limits.QueueBytes, PeerBytes: config.Limits.PeerQueueBytes,
		Lanes: w.fanouts, Skew: w.skew, Encode: config.Encode, Observer: w.observer,
	})
	w.roster = roster.New(w.messenger, w.budget)
	w.recent = routing.NewRecent(w.fanouts)
	w.auditor = &replay.Auditor{Store: config.Store, Budget: w.budget, Holes: w.holes, Settled: w.clock.Settled, Shared: config.SharedStore}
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

// spawnChildren spawns each after those that it sends to. The archive has no cause to send
// to the fan-outs before they have sent to it.
func (w *wiring) spawnChildren(lifetime context.Context, root actor.SpawnerContext) *doors {
	fanouts := &routing.Fanouts{Messenger: w.messenger}
	d := &doors{lifetime: lifetime, archive: w.spawnArchive(lifetime, root, fanouts.Misfiled)}
	fanouts.PIDs = w.spawnFanouts(root, d.archive)
	d.router = w.spawnRouter(root, fanouts)
	d.sessions = w.spawnPeers(lifetime, root, fanouts, w.spawnReplay(lifetime, root))
	w.supervisor.Spawn(root, health.WatchmanKind, func() supervise.Behaviour { return &health.Watchman{Board: &w.board, Log: w.config.Logger} })
	return d
}

func (w *wiring) spawnRouter(root actor.SpawnerContext, fanouts *routing.Fanouts) *actor.PID {
	var isPast func(int64) bool
	if w.policy != nil {
		isPast = w.policy.IsPast
	}
	return w.supervisor.Spawn(root, routing.RouterKind, func() supervise.Behaviour {
		return &routing.Router{
			Messenger: w.messenger, Fanouts: fanouts, Suspects: w.suspects, Clock: &w.clock,
			Cluster: w.config.Cluster, Allow: w.rules.MayPublish, Relay: w.config.Relay,
			IsPast: isPast, Timestamps: &w.timestamps, SetBack: w.setBack,
		}
	})
}

func (w *wiring) spawnFanouts(root actor.SpawnerContext, archive *actor.PID) (fanouts []*actor.PID) {
	for number := range w.fanouts {
		fanouts = append(fanouts, w.supervisor.Spawn(root, routing.FanoutKind, func() supervise.Behaviour {
			return &routing.Fanout{
				Messenger: w.messenger, Observer: w.observer, Archive: archive, Suspects: w.suspects,
				Budget: w.budget, Roster: w.roster, Part: routing.Part{Number: number, Of: w.fanouts}, Recent: w.recent, Holes: w.holes,
			}
		}))
	}
	return fanouts
}

func (w *wiring) spawnPeers(lifetime context.Context, root actor.SpawnerContext, index roster.Index, replayers []*actor.PID) (sessions *actor.PID) {
	limits := w.config.Limits
	tools := &peers.SessionTools{
		Lifetime: lifetime, Supervisor: w.supervisor, Messenger: w.messenger, Observer: w.observer,
		Links: &w.links, Index: index, Allow: w.rules.MaySubscribe, TTL: limits.FilterTTL, MaxTopics: limits.PeerCriteria,
		Replayers: replayers, Scribe: w.spawnScribe(root), AtMostOnce: w.config.Delivery.AtMostOnce,
		NewSubscription: func(record *roster.Subscription) *peers.Subscription {
			return &peers.Subscription{
				Messenger: w.messenger, Index: index, Record: record, Settled: w.clock.Settled, Served: w.rules.Served,
				MaxPeerCriteria: int64(limits.PeerCriteria), MaxCriteria: int64(limits.Criteria),
			}
		},
	}
	sessions = w.supervisor.Spawn(root, peers.SessionsKind, func() supervise.Behaviour {
		return &peers.Sessions{
			Supervisor: w.supervisor, Messenger: w.messenger, Observer: w.observer, Roster: w.roster, Index: index, Check: w.rules.CheckSubscribe,
			MaxSubscribers: limits.Subscribers, MaxCriteria: limits.Criteria, MaxPeerCriteria: limits.PeerCriteria,
			NewSession: func(peer *roster.Peer) *peers.Session { return &peers.Session{SessionTools: tools, Peer: peer} },
		}
	})
	w.supervisor.Spawn(root, peers.ExpiryKind, func() supervise.Behaviour {
		return &peers.Expiry{Roster: w.roster, Budget: w.budget, Sessions: sessions, TTL: limits.FilterTTL}
	})
	return sessions
}

func (w *wiring) spawnScribe(root actor.SpawnerContext) *actor.PID {
	if w.ledger == nil {
		return nil
	}
	return w.supervisor.Spawn(root, ledger.ScribeKind, func() supervise.Behaviour { return &ledger.Scribe{Messenger: w.messenger, Ledger: w.ledger} })
}

func (w *wiring) spawnReplay(lifetime context.Context, root actor.SpawnerContext) (replayers []*actor.PID) {
	if w.config.Store == nil {
		return nil
	}
	if w.watch != nil {
		w.supervisor.Spawn(root, replay.LookoutKind, func() supervise.Behaviour {
			return &replay.Lookout{
				Lifetime: lifetime, Observer: w.observer, Store: w.config.Store, Watch: w.watch, Budget: w.budget,
				Roster: w.roster, Pushed: w.recent, Publish: w.entrance.publish,
			}
		})
	}
	for range min(max(runtime.GOMAXPROCS(0)/2, leastReplayers), mostReplayers) {
		replayers = append(replayers, w.supervisor.Spawn(root, replay.ReplayerKind, func() supervise.Behaviour {
			return &replay.Replayer{
				Lifetime: lifetime, Messenger: w.messenger, Observer: w.observer, Store: w.config.Store, Budget: w.budget, Roster: w.roster,
				Pushed: w.recent, Auditor: w.auditor, Settled: w.clock.Settled, Skew: w.skew, AtMostOnce: w.config.Delivery.AtMostOnce,
			}
		}))
	}
	return replayers
}

func (w *wiring) spawnArchive(lifetime context.Context, root actor.SpawnerContext, misfiled archive.Misfiled) *actor.PID {
	backend := w.config.Store
	return w.supervisor.Spawn(root, archive.Kind, func() supervise.Behaviour {
		return &archive.Archive{
			Supervisor: w.supervisor, Messenger: w.messenger, Observer: w.observer, Suspects: w.suspects, Health: w.health, Misfiled: misfiled,
			MaxBacklog: w.config.Limits.PublishBytes / 2, Turns: w.turns,
			NewShard: func(number int, answered func(int64)) *archive.Shard {
				return &archive.Shard{
					Lifetime: lifetime, Messenger: w.messenger, Observer: w.observer, Log: w.config.Logger, Suspects: w.suspects,
					Store: backend.Shards()[number], Health: w.health[number], Misfiled: misfiled, Skew: w.skew, Answered: answered, Wrote: w.config.Wrote,
				}
			},
			NewQuery: func(place *fair.Place) *archive.Query {
				return &archive.Query{Lifetime: lifetime, Messenger: w.messenger, Observer: w.observer, Store: backend, Allow: w.rules.MayQuery, Place: place}
			},
			NewRetention: func() *archive.Retention {
				return &archive.Retention{
					Lifetime: lifetime, Observer: w.observer, Log: w.config.Logger, Store: backend,
					Policy: w.policy, Report: &w.trims, Trimmed: w.config.Trimmed, AfterTrim: w.auditor.AfterTrim,
				}
			},
		}
	})
}

// letPeersGo runs once every actor has stopped.
func (w *wiring) letPeersGo() {
	w.holes.Close()
	saved := w.ledger != nil && w.ledger.Close()
	for _, peer := range w.roster.Peers() {
		lasts := slices.ContainsFunc(peer.Subscriptions(), func(s *roster.Subscription) bool { return roster.Lasts(s.Dialect()) })
		peer.Outbox().Close(string(messages.CloseShutdown), saved && lasts)
		// A link that has ended may be a connection of the caller's host, which stays open.
		if link := peer.Link(); link != nil && link.Context().Err() == nil {
			link.Close(messages.CloseShutdown)
		}
	}
}
