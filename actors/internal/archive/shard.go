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

const maxCommitBytes = 4 << 20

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

	// pace is the archive's, and gathered is how many of the entries it counts.
	pace       *pace
	gathered   int
	lastCommit time.Time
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
		s.gather(ctx, m)
		if alone {
			s.commit()
		}
	case *pb.Commit:
		s.commit()
	}
}

// gather adds a message to the batch. The batch's Commit goes behind all that is in the mailbox by then.
func (s *Shard) gather(ctx actor.Context, routed *pb.Routed) {
	s.entries = append(s.entries, routed.Entry)
	s.waiting = append(s.waiting, waiter{ctx.Sender(), routed})
	s.bytes += pb.Weight(routed.Entry)
	if self := ctx.Self(); len(s.entries) == 1 {
		s.pace.hold(s.lastCommit.Add(maxCommitGap), func() { s.Messenger.Send(self, &pb.Commit{}) })
	}
	s.gathered++
	s.pace.gather()
}

func (s *Shard) stopGathering() {
	s.pace.withdraw(s.gathered)
	s.gathered = 0
}

func (s *Shard) commit() {
	if len(s.entries) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(s.Lifetime, storeTimeout)
	defer cancel()
	defer s.Health.busy()()
	s.stopGathering()
	s.lastCommit = time.Now()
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
	s.pace.count(-len(s.waiting))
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
	s.stopGathering()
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
