package replay

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/observe"
	"github.com/wakurouter/wakurouter/actors/internal/outbox"
	"github.com/wakurouter/wakurouter/actors/internal/roster"
	"github.com/wakurouter/wakurouter/actors/internal/supervise"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

const (
	// The lookout leaves each message to the relay for relayTime. It then finds it within
	// the skew that a gap allows for.
	lookInterval, relayTime = 250 * time.Millisecond, 400 * time.Millisecond
	// Another node may commit a message up to commitTime after it has received it, so that
	// much is looked over again at every lateLooks.
	commitTime, lateLooks = 10 * time.Second, 20
	// usualLag is the most that the watch is behind while all is well.
	usualLag  = time.Second
	lookCount = 1000
	lookBytes = 4 << 20
)

// LookoutKind is restarted, and goes on from its Watch.
var LookoutKind = &supervise.Kind{Name: "lookout", Parent: "node", OnCrash: actor.RestartDirective}

// Watch is the receive time up to which the node has seen all in a shared store. The lookout
// moves it, and anyone may read it.
type Watch struct{ through atomic.Int64 }

// NewWatch returns one that begins now.
func NewWatch() *Watch {
	w := &Watch{}
	w.through.Store(time.Now().Add(-relayTime).UnixNano())
	return w
}

// Through returns that time.
func (w *Watch) Through() int64 { return w.through.Load() }

// Lookout publishes the messages that other nodes have written to a shared store, and that the
// relay has not brought: while its links are coming up, for one.
type Lookout struct {
	Lifetime context.Context
	Observer *observe.Observer
	Store    store.Backend
	Watch    *Watch
	Budget   *outbox.Budget
	// Roster and Pushed are only read.
	Roster  *roster.Roster
	Pushed  Pushed
	Publish func(*messages.Publish, supervise.Answer)

	looks int
	// handled has the receive times of those that it has published or passed over lately.
	handled map[messages.Hash]int64
}

// Start implements supervise.Behaviour.
func (l *Lookout) Start(actor.Context) { l.handled = map[messages.Hash]int64{} }

// Receive implements supervise.Behaviour.
func (*Lookout) Receive(actor.Context, proto.Message) {}

// Interval implements supervise.Ticker.
func (*Lookout) Interval() time.Duration { return lookInterval }

// Tick implements supervise.Ticker.
func (l *Lookout) Tick(actor.Context) {
	through := time.Now().Add(-relayTime).UnixNano()
	err := l.lookUpTo(through)
	if err == nil {
		l.Watch.through.Store(through)
	} else if _, refused := errors.AsType[*messages.Failure](err); !refused && l.Lifetime.Err() == nil {
		l.Observer.ReplayFailed(err)
	}
}

func (l *Lookout) lookUpTo(through int64) (err error) {
	from := l.Watch.Through() + 1
	if l.looks++; l.looks%lateLooks == 0 {
		from -= int64(commitTime)
		maps.DeleteFunc(l.handled, func(_ messages.Hash, at int64) bool { return at < from })
	}
	// Of what came before that, it could not tell whether it has been pushed.
	forgotten := l.Pushed.CompleteAfter()
	if l.Roster.Len() > 0 {
		err = l.passOver(forgotten)
	}
	for from = max(from, forgotten+1); err == nil && from != 0 && l.Roster.Len() > 0; {
		from, err = l.look(from, through)
	}
	return err
}

// passOver moves the watch past a time that it has not seen, since the store was out of reach for
// longer than the node remembers its pushes. If anything was written then, any peer may have
// missed it, so all subscriptions end.
func (l *Lookout) passOver(through int64) error {
	ctx, cancel := context.WithTimeout(l.Lifetime, readTimeout)
	defer cancel()
	unseen, err := find(ctx, l.Store, byArrival(l.Watch.Through()+int64(usualLag), through, 1))
	if len(unseen) > 0 {
		l.Budget.CutOffAll()
		l.Watch.through.Store(through)
	}
	return err
}

// look deals with one page, and returns the receive time of the next, or zero.
func (l *Lookout) look(from, through int64) (next int64, err error) {
	ctx, cancel := context.WithTimeout(l.Lifetime, readTimeout)
	defer cancel()
	matches, err := find(ctx, l.Store, byArrival(from, through, lookCount+tieRoom))
	if err != nil {
		return 0, err
	}
	matches, next = firstPage(matches, lookCount, math.MaxInt64)
	matches = slices.DeleteFunc(matches, func(m match) bool { return l.handled[m.Hash] != 0 || l.Pushed.ReceivedAt(m.Hash) != 0 })
	matches, sooner := firstPage(matches, lookCount, lookBytes)
	entries, err := load(ctx, matches)
	if err != nil {
		return 0, err
	}
	return cmp.Or(sooner, next), l.publish(entries)
}

// publish hands them all over at once, and fails if the node was too busy for any.
func (l *Lookout) publish(entries []*messages.Entry) (busy error) {
	outcomes := make([]error, len(entries))
	var answers sync.WaitGroup
	for i, entry := range entries {
		if !isImported(entry) {
			answers.Add(1)
			request := &messages.Publish{PubsubTopic: entry.PubsubTopic, Message: entry.Message, Origin: messages.Origin_ORIGIN_BACKFILL, Missed: true}
			l.Publish(request, func(_ proto.Message, err error) {
				outcomes[i] = err
				answers.Done()
			})
		}
	}
	answers.Wait()
	for i, entry := range entries {
		if messages.AsFailure(outcomes[i]).GetCode() >= messages.Code_CODE_INTERNAL {
			busy = outcomes[i]
		} else {
			l.handled[messages.Hash(entry.Hash)] = entry.ReceivedAt
		}
	}
	return busy
}
