package archive

import (
	"context"
	"log/slog"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/observe"
	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/actors/internal/supervise"
	"github.com/wakurouter/wakurouter/actors/internal/suspects"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

const (
	maxCommitBytes = 4 << 20
	// busyCommitGap spaces commits while several publishers share them, since on a
	// fast disk a sync costs more CPU than its messages. A lone publisher never waits.
	busyCommitGap = 2 * time.Millisecond
)

// ShardKind is restarted, and the batch that it had not synced fails.
var ShardKind = &supervise.Kind{Name: "shard", Parent: "archive", OnCrash: actor.RestartDirective}

// Shard is the one writer of its slice of history. It gathers what arrives
// during one sync and writes it in the next, and answers only after that.
type Shard struct {
	Lifetime  context.Context
	Messenger *supervise.Messenger
	Observer  *observe.Observer
	Log       *slog.Logger
	Suspects  *suspects.List
	Store     store.Shard
	Health    *Health
	// Answered is told the weight of the messages that the shard is done with.
	Answered func(weight int64)

	entries []*messages.Entry
	waiting []waiter
	bytes   int64
	// nextCommit is the earliest time for one.
	nextCommit time.Time
}

type waiter struct {
	sender  *actor.PID
	outcome *messages.Published
}

// Start implements supervise.Behaviour.
func (s *Shard) Start(ctx actor.Context) { s.Tick(ctx) }

// Receive implements supervise.Behaviour.
func (s *Shard) Receive(ctx actor.Context, message proto.Message) {
	switch m := message.(type) {
	case *pb.Routed:
		// A message that has been in a crash is written alone, so that it gets all the blame.
		alone := s.Suspects.Strikes(m.Entry) > 0
		if alone || s.bytes >= maxCommitBytes {
			s.commit()
		}
		if len(s.entries) == 0 {
			s.scheduleCommit(ctx.Self())
		}
		s.entries = append(s.entries, m.Entry)
		s.waiting = append(s.waiting, waiter{ctx.Sender(), m.Outcome()})
		s.bytes += pb.Weight(m.Entry)
		if alone {
			s.commit()
		}
	case *pb.Commit:
		s.commit()
	}
}

// scheduleCommit puts a Commit behind all that is in the mailbox by then.
func (s *Shard) scheduleCommit(self *actor.PID) {
	if wait := time.Until(s.nextCommit); wait > 0 {
		time.AfterFunc(wait, func() { s.Messenger.Send(self, &pb.Commit{}) })
	} else {
		s.Messenger.Send(self, &pb.Commit{})
	}
}

func (s *Shard) commit() {
	if len(s.entries) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(s.Lifetime, storeTimeout)
	defer cancel()
	defer s.Health.busy()()
	if len(s.entries) > 1 {
		s.nextCommit = time.Now().Add(busyCommitGap)
	}
	added, err := s.Store.Append(ctx, s.entries)
	s.Health.wrote(err, s.Log)
	if err != nil {
		s.Observer.NotStored("write_failed", len(s.entries))
		err = errNotStored("the write failed")
	}
	s.Observer.Stored(added)
	s.answerAll(err)
}

func (s *Shard) answerAll(err error) {
	s.Answered(s.bytes)
	for _, w := range s.waiting {
		s.Messenger.Respond(w.sender, w.outcome, err)
	}
	s.entries, s.waiting, s.bytes = nil, nil, 0
}

// Interval implements supervise.Ticker.
func (*Shard) Interval() time.Duration { return time.Second }

// Tick measures the shard, and checks that it can take writes.
func (s *Shard) Tick(actor.Context) {
	ctx, cancel := context.WithTimeout(s.Lifetime, storeTimeout)
	defer cancel()
	defer s.Health.busy()()
	usage, err := s.Store.Usage(ctx)
	s.Health.measured(usage, err, s.Log)
}

// Dropped fails the whole batch: nothing in it has been acknowledged.
func (s *Shard) Dropped(message proto.Message) {
	s.Suspects.Blame(message)
	routed, isRouted := message.(*pb.Routed)
	gathered := isRouted && len(s.entries) > 0 && s.entries[len(s.entries)-1] == routed.Entry
	if isRouted && !gathered {
		s.Answered(pb.Weight(routed.Entry))
	}
	if _, isCommit := message.(*pb.Commit); isCommit {
		for _, entry := range s.entries {
			s.Suspects.Strike(entry)
		}
	}
	s.Observer.NotStored("write_failed", len(s.entries))
	s.answerAll(messages.Failf(messages.Code_CODE_INTERNAL, "the shard actor crashed"))
}
