package supervise

import (
	"fmt"
	"runtime/debug"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"
)

// maxFailedStarts is how often in a row an actor may crash while it rebuilds.
// Any other crash costs only the message in hand, so it cannot loop.
const maxFailedStarts = 5

// supervised runs a behaviour as a protoactor actor, through all its incarnations.
type supervised struct {
	supervisor   *Supervisor
	kind         *Kind
	incarnate    func() Behaviour
	behaviour    Behaviour
	mailbox      actor.Mailbox
	resident     *resident // nil in a pooled actor
	timer        *time.Timer
	failedStarts int
	// leaving holds from a restart or stop until the next start. stopping is for good.
	leaving, stopping bool
}

func (a *supervised) produce() actor.Actor {
	a.behaviour = a.incarnate()
	return a
}

func (a *supervised) Receive(ctx actor.Context) {
	message, isProto := ctx.Message().(proto.Message)
	defer func() {
		if cause := recover(); cause != nil {
			a.crashed(ctx, message, fmt.Sprint(cause))
		}
	}()
	switch ctx.Message().(type) {
	case *actor.Started:
		if a.stopping { // protoactor lets a restart overtake a stop that waits for children
			ctx.Stop(ctx.Self())
			return
		}
		message, isProto, a.leaving = &Rebuild{}, true, false
	case *actor.Restarting, *actor.Stopping, *actor.Stopped:
		_, restarting := ctx.Message().(*actor.Restarting)
		message, a.leaving, a.stopping = nil, true, a.stopping || !restarting
		a.leave(ctx)
		return
	}
	switch {
	case a.leaving:
		// protoactor goes on delivering while it waits for the children to stop. A
		// child spawned now would never be told to, and its parent would wait for ever.
		a.refuse(ctx, fmt.Errorf("the %s actor is stopping", a.kind.Name))
	case !isProto:
		a.refuse(ctx, fmt.Errorf("%T is %w", ctx.Message(), ErrNotARequest))
	default:
		a.handle(ctx, message)
	}
}

func (a *supervised) handle(ctx actor.Context, message proto.Message) {
	if before := a.supervisor.intercept.Load(); before != nil {
		(*before)(a.kind, message)
	}
	switch message.(type) {
	case *Rebuild:
		a.behaviour.Start(ctx)
		a.failedStarts = 0
		a.scheduleTick(ctx)
	case *Tick:
		a.behaviour.(Ticker).Tick(ctx)
		a.scheduleTick(ctx)
	default:
		a.behaviour.Receive(ctx, message)
	}
}

func (a *supervised) refuse(ctx actor.Context, err error) {
	a.supervisor.config.Messenger.AnswerTo(ctx)(nil, err)
}

func (a *supervised) scheduleTick(ctx actor.Context) {
	ticker, ticks := a.behaviour.(Ticker)
	if !ticks {
		return
	}
	if a.timer == nil {
		self := ctx.Self()
		a.timer = time.AfterFunc(ticker.Interval(), func() { a.supervisor.config.Messenger.Send(self, &Tick{}) })
	}
	a.timer.Reset(ticker.Interval())
}

func (a *supervised) leave(ctx actor.Context) {
	if a.timer != nil {
		a.timer.Stop()
	}
	if Gone(ctx) {
		a.supervisor.strikeOff(a)
		if a.resident != nil {
			a.resident.leave()
		}
	}
	if leaver, is := a.behaviour.(Leaver); is {
		leaver.Leave(ctx)
	}
}

// Gone tells a Leaver that this is the last call: the actor and its children have stopped.
func Gone(ctx actor.Context) bool {
	_, stopped := ctx.Message().(*actor.Stopped)
	return stopped
}

// crashed reports a panic, answers the request in hand, and fails to the parent.
func (a *supervised) crashed(ctx actor.Context, message proto.Message, cause string) {
	a.supervisor.Report(a.kind, cause, debug.Stack())
	if dropper, is := a.behaviour.(Dropper); is {
		dropper.Dropped(message)
	}
	a.refuse(ctx, fmt.Errorf("the %s actor %w", a.kind.Name, ErrCrashed))

	switch message.(type) {
	case nil:
		return // it was on its way out, and a failure now would revive it
	case *Rebuild:
		a.failedStarts++
	}
	failure := crash{a.kind.OnCrash, fmt.Sprintf("the %s actor crashed: %s", a.kind.Name, cause)}
	if a.failedStarts >= maxFailedStarts {
		failure.directive = actor.StopDirective
		if quitter, is := a.behaviour.(Quitter); is {
			quitter.GiveUp(ctx)
		} else {
			a.supervisor.config.Fatal(fmt.Errorf("%w, %d times in a row as it started", failure, a.failedStarts))
		}
	}
	if failure.directive == actor.ResumeDirective {
		ctx.Send(ctx.Self(), &Rebuild{})
	}
	panic(failure)
}

// crash is the reason with which an actor fails to its parent.
type crash struct {
	directive actor.Directive
	summary   string
}

func (c crash) Error() string { return c.summary }

// strategy is one-for-one, with the directive of the crashed actor's kind.
type strategy struct{}

func (strategy) HandleFailure(_ *actor.ActorSystem, parent actor.Supervisor, child *actor.PID, _ *actor.RestartStatistics, reason, _ any) {
	switch c, known := reason.(crash); {
	case known && c.directive == actor.StopDirective:
		parent.StopChildren(child)
	case known && c.directive == actor.RestartDirective:
		parent.RestartChildren(child)
	default:
		parent.ResumeChildren(child)
	}
}

// Any signal may reach an actor that has just stopped, which is no fault.
//
//revive:disable:exported The one reason stands above.

func (*Tick) IgnoreDeadLetterLogging()     {}
func (*Rebuild) IgnoreDeadLetterLogging()  {}
func (*Returned) IgnoreDeadLetterLogging() {}
