// Package supervise runs behaviours as protoactor actors that outlive their own
// crashes. It has the crash policy, spawning, request and reply, ticks and
// long-running tasks, and knows nothing of what the actors are for.
package supervise

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"
)

// Kind is one sort of actor, with what its supervisor does when it crashes.
type Kind struct {
	Name, Parent string
	// OnCrash applies to the crashed actor alone. One with children should be resumed,
	// since a protoactor restart would stop them all.
	OnCrash actor.Directive
	// Pooled actors are many, so they share the supervisor's Pool.
	Pooled bool
}

// Behaviour is what an actor does. It may also be a Ticker, Dropper, Quitter or Leaver.
type Behaviour interface {
	// Start builds the actor's state from its owner. It runs again after a crash.
	Start(ctx actor.Context)
	Receive(ctx actor.Context, message proto.Message)
}

// Ticker has periodic work. The next tick is timed from the end of the last, so
// that ticks do not pile up behind a slow one.
type Ticker interface {
	Interval() time.Duration
	Tick(ctx actor.Context)
}

// Dropper must account for the message that it crashed on.
type Dropper interface {
	Dropped(message proto.Message)
}

// Quitter may fail to recover without ending the whole tree.
type Quitter interface {
	GiveUp(ctx actor.Context)
}

// Leaver has something to do as an incarnation ends.
type Leaver interface {
	// Leave is called on a restart, and on a stop both before and after the children have gone.
	Leave(ctx actor.Context)
}

// Config is what a Supervisor needs. All of it is required.
type Config struct {
	Messenger *Messenger
	// Kinds are those that the census lists even while there is none, parents first.
	Kinds []*Kind
	// Crashed is told of each panic.
	Crashed func(kind, cause string, stack []byte)
	// Fatal is told of an actor that cannot recover, and is no Quitter.
	Fatal func(error)
}

// Supervisor spawns the actors of one tree, and keeps their census.
type Supervisor struct {
	config    Config
	pool      Pool
	intercept atomic.Pointer[func(*Kind, proto.Message)]

	mu      sync.Mutex
	kinds   []*Kind
	live    map[*supervised]struct{}
	crashes map[*Kind]int64
}

// New returns a supervisor with no actors.
func New(config Config) *Supervisor {
	return &Supervisor{config: config, kinds: slices.Clone(config.Kinds), live: map[*supervised]struct{}{}, crashes: map[*Kind]int64{}}
}

// Spawn starts an actor. It calls incarnate now, and again at each restart.
func (s *Supervisor) Spawn(parent actor.SpawnerContext, kind *Kind, incarnate func() Behaviour) *actor.PID {
	// Mailboxes are unbounded, because protoactor's bounded ones spin when full.
	// What can reach them must be bounded at the way in.
	a := &supervised{supervisor: s, kind: kind, incarnate: incarnate, mailbox: actor.UnboundedLockfree()()}
	props := actor.PropsFromProducer(a.produce,
		actor.WithSupervisor(strategy{}),
		actor.WithMailbox(func() actor.Mailbox { return a.mailbox }))
	if kind.Pooled {
		props.Configure(actor.WithDispatcher(&s.pool))
	} else {
		a.resident = newResident()
		props.Configure(actor.WithDispatcher(a.resident))
	}
	s.enrol(a)
	return parent.SpawnPrefix(props, kind.Name)
}

// Schedule runs a task beside the pooled actors. The task may block.
func (s *Supervisor) Schedule(task func()) { s.pool.Schedule(task) }

// Intercept has every actor call a function before each message, so that a test can
// crash or delay any of them. Nil ends that.
func (s *Supervisor) Intercept(before func(*Kind, proto.Message)) {
	if before == nil {
		s.intercept.Store(nil)
	} else {
		s.intercept.Store(&before)
	}
}

// Report counts and announces a panic that work beside an actor has recovered from.
func (s *Supervisor) Report(kind *Kind, cause string, stack []byte) {
	s.mu.Lock()
	s.crashes[kind]++
	s.mu.Unlock()
	s.config.Crashed(kind.Name, cause, stack)
}

// Tally sums up the actors of one kind.
type Tally struct {
	*Kind
	// Queued counts the messages in their mailboxes.
	Live, Queued, Crashes int64
}

// Census returns a tally for each kind, without asking any actor.
func (s *Supervisor) Census() []Tally {
	s.mu.Lock()
	defer s.mu.Unlock()
	tallies := make([]Tally, len(s.kinds))
	for i, kind := range s.kinds {
		tallies[i] = Tally{Kind: kind, Crashes: s.crashes[kind]}
	}
	for a := range s.live {
		tally := &tallies[slices.Index(s.kinds, a.kind)]
		tally.Live++
		tally.Queued += int64(max(a.mailbox.UserMessageCount(), 0))
	}
	return tallies
}

func (s *Supervisor) enrol(a *supervised) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.live[a] = struct{}{}
	if !slices.Contains(s.kinds, a.kind) {
		s.kinds = append(s.kinds, a.kind)
	}
}

func (s *Supervisor) strikeOff(a *supervised) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.live, a)
}
