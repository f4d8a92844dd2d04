package actors

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

const (
	maxCommitBytes = 4 << 20
	// busyCommitGap spaces commits while several publishers share them, since on a
	// fast disk a sync costs more CPU than its messages. A lone publisher never waits.
	busyCommitGap = 2 * time.Millisecond
)

// shard is the one writer of its slice of history. It gathers what arrives
// during one sync and writes it in the next, and answers only after that.
type shard struct {
	*Tree
	store   store.Shard
	health  *shardHealth
	backlog *atomic.Int64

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

func (s *shard) start(ctx actor.Context) { s.tick(ctx) }

func (s *shard) receive(ctx actor.Context, message proto.Message) {
	switch m := message.(type) {
	case *pb.Routed:
		// A message that has been in a crash is written alone, so that it gets all the blame.
		alone := s.suspects.strikes(m.Entry) > 0
		if alone || s.bytes >= maxCommitBytes {
			s.commit()
		}
		if len(s.entries) == 0 {
			s.scheduleCommit(ctx.Self())
		}
		s.entries = append(s.entries, m.Entry)
		s.waiting = append(s.waiting, waiter{ctx.Sender(), outcomeOf(m)})
		s.bytes += weightOf(m.Entry)
		if alone {
			s.commit()
		}
	case *pb.Commit:
		s.commit()
	}
}

// scheduleCommit puts a Commit behind all that is in the mailbox by then.
func (s *shard) scheduleCommit(self *actor.PID) {
	if wait := time.Until(s.nextCommit); wait > 0 {
		time.AfterFunc(wait, func() { s.send(self, &pb.Commit{}) })
	} else {
		s.send(self, &pb.Commit{})
	}
}

func (s *shard) commit() {
	if len(s.entries) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(s.context(), storeTimeout)
	defer cancel()
	defer s.health.busy()()
	if len(s.entries) > 1 {
		s.nextCommit = time.Now().Add(busyCommitGap)
	}
	added, err := s.store.Append(ctx, s.entries)
	s.health.wrote(err, s.config.Logger)
	if err != nil {
		s.observer.notStored("write_failed", len(s.entries))
		err = errNotStored("the write failed")
	}
	s.observer.stored.Add(float64(added))
	s.answerAll(err)
}

func (s *shard) answerAll(err error) {
	s.backlog.Add(-s.bytes)
	for _, w := range s.waiting {
		s.respond(w.sender, w.outcome, err)
	}
	s.entries, s.waiting, s.bytes = nil, nil, 0
}

func (*shard) interval() time.Duration { return time.Second }

func (s *shard) tick(actor.Context) {
	ctx, cancel := context.WithTimeout(s.context(), storeTimeout)
	defer cancel()
	defer s.health.busy()()
	usage, err := s.store.Usage(ctx)
	s.health.measured(usage, err, s.config.Logger)
}

// dropped fails the whole batch: nothing in it has been acknowledged.
func (s *shard) dropped(message proto.Message) {
	routed, isRouted := message.(*pb.Routed)
	gathered := isRouted && len(s.entries) > 0 && s.entries[len(s.entries)-1] == routed.Entry
	if isRouted && !gathered {
		s.backlog.Add(-weightOf(routed.Entry))
	}
	if _, isCommit := message.(*pb.Commit); isCommit {
		for _, entry := range s.entries {
			s.suspects.strike(entry)
		}
	}
	s.observer.notStored("write_failed", len(s.entries))
	s.answerAll(messages.Failf(messages.Code_CODE_INTERNAL, "the shard actor crashed"))
}
