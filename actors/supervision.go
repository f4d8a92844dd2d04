package actors

import (
	"fmt"
	"runtime/debug"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/messages"
)

// kind is one sort of actor, with what its supervisor does when it crashes.
// Every supervisor is one-for-one. An actor with children is resumed and told
// to rebuild, because a protoactor restart would stop them all.
type kind struct {
	name, parent string
	onCrash      actor.Directive
	// perPeer actors are many, so they share a pool of goroutines.
	perPeer bool
}

var (
	nodeKind         = &kind{name: "node", onCrash: actor.RestartDirective} // unless the caller's supervisor says otherwise
	routerKind       = &kind{name: "router", parent: "node", onCrash: actor.RestartDirective}
	fanoutKind       = &kind{name: "fanout", parent: "node", onCrash: actor.RestartDirective}
	expiryKind       = &kind{name: "expiry", parent: "node", onCrash: actor.RestartDirective}
	sessionsKind     = &kind{name: "sessions", parent: "node", onCrash: actor.ResumeDirective}
	sessionKind      = &kind{name: "session", parent: "sessions", onCrash: actor.ResumeDirective, perPeer: true}
	subscriptionKind = &kind{name: "subscription", parent: "session", onCrash: actor.RestartDirective, perPeer: true}
	archiveKind      = &kind{name: "archive", parent: "node", onCrash: actor.ResumeDirective}
	shardKind        = &kind{name: "shard", parent: "archive", onCrash: actor.RestartDirective}
	retentionKind    = &kind{name: "retention", parent: "archive", onCrash: actor.RestartDirective}
	queryKind        = &kind{name: "query", parent: "archive", onCrash: actor.StopDirective}

	kinds = []*kind{
		nodeKind, routerKind, fanoutKind, expiryKind, sessionsKind, sessionKind, subscriptionKind,
		archiveKind, shardKind, retentionKind, queryKind,
	}
)

// maxFailedStarts is how often in a row an actor may crash while it rebuilds.
// Any other crash costs only the message in hand, so it cannot loop.
const maxFailedStarts = 5

// behaviour is what an actor does.
type behaviour interface {
	// start builds the actor's state from its owner. It runs again after a crash.
	start(ctx actor.Context)
	receive(ctx actor.Context, message proto.Message)
}

// ticker is a behaviour with periodic work. The next tick is timed from the end
// of the last, so that ticks do not pile up behind a slow one.
type ticker interface {
	interval() time.Duration
	tick(ctx actor.Context)
}

// quitter is a behaviour whose failure to recover need not end the whole tree.
type quitter interface {
	giveUp(ctx actor.Context)
}

// crash is the reason with which an actor fails to its supervisor.
type crash struct {
	directive actor.Directive
	summary   string
}

func (c crash) Error() string { return c.summary }

// strategy applies the directive of the crashed actor's kind.
type strategy struct{}

func (strategy) HandleFailure(_ *actor.ActorSystem, supervisor actor.Supervisor, child *actor.PID, _ *actor.RestartStatistics, reason, _ any) {
	switch c, known := reason.(crash); {
	case known && c.directive == actor.StopDirective:
		supervisor.StopChildren(child)
	case known && c.directive == actor.RestartDirective:
		supervisor.RestartChildren(child)
	default:
		supervisor.ResumeChildren(child)
	}
}

// supervised runs a behaviour as a protoactor actor, through all its incarnations.
type supervised struct {
	tree         *Tree
	kind         *kind
	incarnate    func() behaviour
	behaviour    behaviour
	mailbox      actor.Mailbox
	timer        *time.Timer
	failedStarts int
	// leaving holds from a restart or stop until the next start. stopping is for good.
	leaving, stopping bool
}

func (t *Tree) spawn(parent actor.SpawnerContext, k *kind, incarnate func() behaviour) *actor.PID {
	// Mailboxes are unbounded, because protoactor's bounded ones spin when full.
	// What can reach them is bounded at the way in.
	s := &supervised{tree: t, kind: k, incarnate: incarnate, mailbox: actor.UnboundedLockfree()()}
	props := actor.PropsFromProducer(s.produce,
		actor.WithSupervisor(strategy{}),
		actor.WithMailbox(func() actor.Mailbox { return s.mailbox }))
	if k.perPeer {
		props.Configure(actor.WithDispatcher(&t.peerPool))
	}
	t.census.add(s)
	return parent.SpawnPrefix(props, k.name)
}

func (s *supervised) produce() actor.Actor {
	s.behaviour = s.incarnate()
	return s
}

func (s *supervised) Receive(ctx actor.Context) {
	message, isProto := ctx.Message().(proto.Message)
	defer func() {
		if cause := recover(); cause != nil {
			s.crashed(ctx, message, cause)
		}
	}()
	switch ctx.Message().(type) {
	case *actor.Started:
		if s.stopping { // protoactor lets a restart overtake a stop that waits for children
			ctx.Stop(ctx.Self())
			return
		}
		message, isProto, s.leaving = &pb.Rebuild{}, true, false
	case *actor.Restarting, *actor.Stopping, *actor.Stopped:
		_, restarting := ctx.Message().(*actor.Restarting)
		message, s.leaving, s.stopping = nil, true, s.stopping || !restarting
		s.leave(ctx)
		return
	}
	if s.leaving {
		// protoactor goes on delivering while it waits for the children to stop. A
		// child spawned now would never be told to, and its parent would wait for ever.
		s.tree.respond(ctx.Sender(), nil, messages.Failf(messages.Code_CODE_UNAVAILABLE, "the %s actor is stopping", s.kind.name))
		return
	}
	if !isProto {
		s.tree.respond(ctx.Sender(), nil, messages.Failf(messages.Code_CODE_BAD_REQUEST, "%T is not a request", ctx.Message()))
		return
	}
	if hook := s.tree.beforeReceive.Load(); hook != nil {
		(*hook)(s.kind, message)
	}
	switch message.(type) {
	case *pb.Rebuild:
		s.behaviour.start(ctx)
		s.failedStarts = 0
		s.scheduleTick(ctx)
	case *pb.Tick:
		s.behaviour.(ticker).tick(ctx)
		s.scheduleTick(ctx)
	default:
		s.behaviour.receive(ctx, message)
	}
}

func (s *supervised) scheduleTick(ctx actor.Context) {
	periodic, ticks := s.behaviour.(ticker)
	if !ticks {
		return
	}
	if s.timer == nil {
		self := ctx.Self()
		s.timer = time.AfterFunc(periodic.interval(), func() { s.tree.send(self, &pb.Tick{}) })
	}
	s.timer.Reset(periodic.interval())
}

// leaver is a behaviour with something to do as an incarnation ends.
type leaver interface {
	// leave is called on a restart, and on a stop both before and after the
	// children have gone.
	leave(ctx actor.Context)
}

func (s *supervised) leave(ctx actor.Context) {
	if s.timer != nil {
		s.timer.Stop()
	}
	if _, gone := ctx.Message().(*actor.Stopped); gone {
		s.tree.census.remove(s)
	}
	if l, has := s.behaviour.(leaver); has {
		l.leave(ctx)
	}
}

// crashed reports a panic, answers the request in hand, and fails to the supervisor.
func (s *supervised) crashed(ctx actor.Context, message proto.Message, cause any) {
	t := s.tree
	failure := crash{s.kind.onCrash, fmt.Sprintf("the %s actor crashed: %v", s.kind.name, cause)}
	t.observer.restarted(s.kind, fmt.Sprint(cause), debug.Stack())
	t.suspects.blame(message)
	if c, can := s.behaviour.(crashHandler); can {
		c.dropped(message)
	}
	t.respond(ctx.Sender(), nil, messages.Failf(messages.Code_CODE_INTERNAL, "the %s actor crashed", s.kind.name))

	switch message.(type) {
	case nil:
		return // it was on its way out, and a failure now would revive it
	case *pb.Rebuild:
		s.failedStarts++
	}
	if s.failedStarts >= maxFailedStarts {
		failure.directive = actor.StopDirective
		if q, can := s.behaviour.(quitter); can {
			q.giveUp(ctx)
		} else {
			t.fail(fmt.Errorf("%w, %d times in a row as it started", failure, s.failedStarts))
		}
	}
	if failure.directive == actor.ResumeDirective {
		ctx.Send(ctx.Self(), &pb.Rebuild{})
	}
	panic(failure)
}

// crashHandler is a behaviour that must account for the message that it crashed on.
type crashHandler interface {
	dropped(message proto.Message)
}
