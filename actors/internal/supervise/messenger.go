package supervise

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"
)

// requestTimeout is the longest that a request waits for its answer.
const requestTimeout = 10 * time.Second

// Why supervision answers a request in its actor's place. Its other errors all mean
// that the actor is not there to be asked.
var (
	ErrCrashed     = errors.New("crashed")
	ErrNotARequest = errors.New("not a request")
)

// Failure is a reply that says that its request failed.
type Failure interface {
	proto.Message
	error
}

// Answer takes the reply to a request, or its Failure. It must not block.
type Answer = func(reply proto.Message, err error)

// Ignore is the Answer of one who does not need it.
func Ignore(proto.Message, error) {}

// Messenger sends messages, requests and replies, from actors and from outside them.
type Messenger struct {
	system    *actor.ActorSystem
	failureOf func(error) Failure
}

// NewMessenger returns one that turns each error into a reply with failureOf.
func NewMessenger(system *actor.ActorSystem, failureOf func(error) Failure) *Messenger {
	return &Messenger{system, failureOf}
}

// Send sends a message that needs no answer.
func (m *Messenger) Send(to *actor.PID, message proto.Message) { m.system.Root.Send(to, message) }

// Forward sends a message whose answer goes to another.
func (m *Messenger) Forward(to *actor.PID, message proto.Message, sender *actor.PID) {
	m.system.Root.RequestWithCustomSender(to, message, sender)
}

// Respond answers a sender, if there is one, with the error or else the reply.
func (m *Messenger) Respond(sender *actor.PID, reply proto.Message, err error) {
	if err != nil {
		reply = m.failureOf(err)
	}
	if sender != nil {
		m.Send(sender, reply)
	}
}

// Alive reports whether anything is at an address.
func (m *Messenger) Alive(pid *actor.PID) bool {
	_, alive := m.system.ProcessRegistry.Get(pid)
	return alive
}

// Request is Post, with a Failure if no reply comes in time.
func (m *Messenger) Request(ctx context.Context, to *actor.PID, message proto.Message, done Answer) {
	ctx, forget := context.WithCancel(ctx)
	m.Post(ctx, to, message, m.InTime(func(reply proto.Message, err error) {
		forget()
		done(reply, err)
	}))
}

// InTime passes an answer on to done, unless the timeout has come first.
func (m *Messenger) InTime(done Answer) Answer {
	timeout := time.AfterFunc(requestTimeout, func() {
		done(nil, m.failureOf(fmt.Errorf("the node did not answer within %v", requestTimeout)))
	})
	return func(reply proto.Message, err error) {
		if timeout.Stop() {
			done(reply, err)
		}
	}
}

// Post sends a message and calls done exactly once: with the reply, or with a
// Failure when ctx ends. protoactor's own futures race with their timeouts, and
// need a goroutine to wait on them.
func (m *Messenger) Post(ctx context.Context, to *actor.PID, message proto.Message, done Answer) {
	reply, registry := &replyProcess{messenger: m, done: done}, m.system.ProcessRegistry
	reply.pid, _ = registry.Add(reply, "reply"+registry.NextId())
	reply.stopWaiting = context.AfterFunc(ctx, func() { reply.fail("the node stopped or restarted before it answered") })
	if ctx.Err() == nil {
		m.Forward(to, message, reply.pid)
	}
}

// replyProcess is the address at which one request's reply arrives.
type replyProcess struct {
	messenger   *Messenger
	pid         *actor.PID
	done        Answer
	stopWaiting func() bool
	finished    atomic.Bool
}

func (r *replyProcess) SendUserMessage(_ *actor.PID, message any) {
	r.stopWaiting()
	switch reply := actor.UnwrapEnvelopeMessage(message).(type) {
	case Failure:
		r.finish(nil, reply)
	case *actor.DeadLetterResponse:
		r.fail("the actor for this request has stopped")
	case proto.Message:
		r.finish(reply, nil)
	}
}

func (*replyProcess) SendSystemMessage(*actor.PID, any) {}

func (*replyProcess) Stop(*actor.PID) {}

func (r *replyProcess) fail(reason string) { r.finish(nil, r.messenger.failureOf(errors.New(reason))) }

func (r *replyProcess) finish(reply proto.Message, err error) {
	if r.finished.CompareAndSwap(false, true) {
		r.messenger.system.ProcessRegistry.Remove(r.pid)
		r.done(reply, err)
	}
}
