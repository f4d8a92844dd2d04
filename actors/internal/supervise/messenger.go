package supervise

import (
	"context"
	"errors"
	"sync"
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

	mu    sync.Mutex
	desks map[context.Context]*desk
}

// NewMessenger returns one that turns each error into a reply with failureOf.
func NewMessenger(system *actor.ActorSystem, failureOf func(error) Failure) *Messenger {
	return &Messenger{system: system, failureOf: failureOf, desks: map[context.Context]*desk{}}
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

// Request sends a message and calls done exactly once: with the reply, or with a Failure when
// the time is up or the lifetime ends. protoactor's own futures race with their timeouts, and
// need a goroutine to wait on them.
func (m *Messenger) Request(lifetime context.Context, to *actor.PID, message proto.Message, done Answer) {
	m.Follow(lifetime, to, message, nil, done)
}

// Follow is Request for one who must also know when the work ends, however late. It calls
// finished exactly once, with the reply or when the lifetime ends, and before done if that is in time.
func (m *Messenger) Follow(lifetime context.Context, to *actor.PID, message proto.Message, finished, done Answer) {
	m.mu.Lock()
	sender := m.deskFor(lifetime).expect(&request{inTime: done, finished: finished})
	m.mu.Unlock()
	if lifetime.Err() == nil {
		m.Forward(to, message, sender)
	}
}
