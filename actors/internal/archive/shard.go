package archive

import (
	"context"
	"log/slog"
	"maps"
	"math"
	"slices"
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
	Misfiled  Misfiled
	// Skew is how far from ours a receive time in the store may be, and still be found.
	Skew time.Duration
	// Wrote is told of each batch after its write, also one that failed. It may be nil.
	Wrote func([]*messages.Entry)
	// Answered is told the weight of the messages that the shard is done with.
	Answered func(weight int64)

	entries []*messages.Entry
	waiting []waiter
	bytes   int64
	// nextCommit is the earliest time for one.
	nextCommit time.Time
}

type waiter struct {
	sender *actor.PID
	routed *pb.Routed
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
		s.waiting = append(s.waiting, waiter{ctx.Sender(), m})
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
	if s.Wrote != nil && (added > 0 || err != nil) {
		s.Wrote(s.entries)
	}
	s.Health.wrote(err, s.Log)
	if err != nil {
		s.Observer.NotStored("write_failed", len(s.entries))
		err = errNotStored("the write failed")
	}
	s.Observer.Stored(added)
	var filedAt map[messages.Hash]int64
	if err == nil && added < len(s.entries) {
		filedAt = s.lookUpOwed(ctx)
	}
	s.answerAll(filedAt, err)
}

// lookUpOwed returns the receive times that the store has for the messages that subscribers are
// owed. One that was there already keeps the time of its first write. It returns zero for those
// that it cannot find, and they wait in memory.
func (s *Shard) lookUpOwed(ctx context.Context) map[messages.Hash]int64 {
	filedAt := map[messages.Hash]int64{}
	for _, w := range s.waiting {
		if w.routed.Owed {
			filedAt[messages.Hash(w.routed.Entry.Hash)] = 0
		}
	}
	for hashes := range slices.Chunk(slices.Collect(maps.Keys(filedAt)), messages.MaxQueryHashes) {
		matches, err := s.Store.Scan(ctx, store.Scan{
			Hashes: hashes, Order: messages.Order_ORDER_RECEIVED_DIGEST, End: math.MaxInt64, Forward: true, Limit: len(hashes),
		})
		if err != nil {
			s.Observer.QueryFailed(err)
		}
		for _, match := range matches {
			filedAt[match.Hash] = match.Time
		}
	}
	return filedAt
}

func (s *Shard) answerAll(filedAt map[messages.Hash]int64, err error) {
	s.Answered(s.bytes)
	for _, w := range s.waiting {
		entry := w.routed.Entry
		at, lookedUp := filedAt[messages.Hash(entry.Hash)]
		if w.routed.Owed && (err != nil || lookedUp && time.Duration(at-entry.ReceivedAt).Abs() > s.Skew) {
			s.Misfiled(&pb.Misfiled{Routed: w.routed, FiledAt: at, Failure: messages.AsFailure(err)}, w.sender)
		} else {
			s.Messenger.Respond(w.sender, w.routed.Outcome(), err)
		}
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
		s.waiting, s.bytes = append(s.waiting, waiter{routed: routed}), s.bytes+pb.Weight(routed.Entry)
	}
	if _, isCommit := message.(*pb.Commit); isCommit {
		for _, entry := range s.entries {
			s.Suspects.Strike(entry)
		}
	}
	s.Observer.NotStored("write_failed", len(s.entries))
	s.answerAll(nil, messages.Failf(messages.Code_CODE_INTERNAL, "the shard actor crashed"))
}
