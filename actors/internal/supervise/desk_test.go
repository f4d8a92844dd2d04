package supervise

import (
	"context"
	"fmt"
	"log/slog"
	"math"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/wrapperspb"
)

type failure struct {
	*wrapperspb.StringValue
	error
}

// office has an actor that answers nothing by itself, and notes what becomes of each request.
type office struct {
	*Messenger
	t        *testing.T
	clerk    *actor.PID
	senders  chan *actor.PID
	lifetime context.Context
	end      context.CancelFunc

	noting sync.Mutex
	notes  []string
}

func inOffice(t *testing.T, test func(*office)) {
	synctest.Test(t, func(t *testing.T) {
		system := actor.NewActorSystem(actor.WithLoggerFactory(func(*actor.ActorSystem) *slog.Logger { return slog.New(slog.DiscardHandler) }))
		defer time.Sleep(2 * time.Second) // a dead letter leaves protoactor a goroutine for a second
		o := &office{t: t, senders: make(chan *actor.PID), Messenger: NewMessenger(system, func(err error) Failure { return failure{error: err} })}
		o.lifetime, o.end = context.WithCancel(t.Context())
		defer o.end()
		o.clerk = system.Root.Spawn(actor.PropsFromFunc(func(ctx actor.Context) {
			if ctx.Sender() != nil {
				o.senders <- ctx.Sender()
			}
		}))
		test(o)
	})
}

func (o *office) note(name string) Answer {
	return func(reply proto.Message, err error) {
		o.noting.Lock()
		defer o.noting.Unlock()
		if err != nil {
			reply = wrapperspb.String(err.Error())
		}
		o.notes = append(o.notes, fmt.Sprint(name, ": ", reply.(*wrapperspb.StringValue).Value))
	}
}

func (o *office) ask(name string) (answer func(text string)) {
	o.Follow(o.lifetime, o.clerk, &Tick{}, o.note(name+" finished"), o.note(name))
	sender := <-o.senders
	return func(text string) { o.Respond(sender, wrapperspb.String(text), nil) }
}

func (o *office) want(notes ...string) {
	o.t.Helper()
	synctest.Wait()
	o.noting.Lock()
	defer o.noting.Unlock()
	if !slices.Equal(o.notes, notes) {
		o.t.Fatalf("got %q, want %q", o.notes, notes)
	}
	o.notes = nil
}

const tooLate, stopped = ": the node did not answer within 10s", ": the node stopped or restarted before it answered"

func TestEachRequestGetsItsOwnFirstReply(t *testing.T) {
	inOffice(t, func(o *office) {
		a := o.ask("a")
		o.desks[o.lifetime].last = math.MaxUint32
		b, c := o.ask("b"), o.ask("c")
		c("for c")
		c("again")
		a("for a")
		b("for b")
		time.Sleep(2 * requestTimeout)
		o.want("c finished: for c", "c: for c", "a finished: for a", "a: for a", "b finished: for b", "b: for b")
	})
}

func TestEachRequestHasItsOwnTime(t *testing.T) {
	inOffice(t, func(o *office) {
		for range 2 { // the timer stops in between
			a := o.ask("a")
			time.Sleep(time.Second)
			b := o.ask("b")
			time.Sleep(requestTimeout - time.Second)
			o.want("a" + tooLate)
			time.Sleep(time.Second - time.Nanosecond)
			o.want()
			time.Sleep(time.Nanosecond)
			o.want("b" + tooLate)
			a("late")
			b("late")
			o.want("a finished: late", "b finished: late")
		}
	})
}

func TestARequestThatNobodyFollowsIsForgottenWhenItsTimeIsUp(t *testing.T) {
	inOffice(t, func(o *office) {
		o.Request(o.lifetime, o.clerk, &Tick{}, o.note("a"))
		<-o.senders
		time.Sleep(requestTimeout)
		o.want("a" + tooLate)
		if left := len(o.desks[o.lifetime].pending); left != 0 {
			o.t.Errorf("%d requests are left", left)
		}
	})
}

func TestTheEndOfALifetimeFailsItsRequestsAndLeavesNothing(t *testing.T) {
	inOffice(t, func(o *office) {
		o.ask("a")
		time.Sleep(requestTimeout)
		o.want("a" + tooLate)
		b, address := o.ask("b"), o.desks[o.lifetime].pid
		o.end()
		o.want("a finished"+stopped, "b finished"+stopped, "b"+stopped)
		b("late")
		o.Request(o.lifetime, o.clerk, &Tick{}, o.note("c"))
		o.want("c" + stopped)
		if o.Alive(address) || len(o.desks) > 0 {
			o.t.Error("the desk is still there")
		}
	})
}
