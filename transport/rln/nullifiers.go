package rln

import (
	"crypto/sha256"
	"sync"
	"time"

	"github.com/consensys/gnark-crypto/ecc/bn254/fr"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/rln/internal/claim"
)

// maxNullifiers is the contract's bound on all members' quotas, and room for the next epoch to begin.
const maxNullifiers = 1_250_000

// standing is what the log knows of a claim's nullifier.
type standing int

const (
	unused standing = iota
	// sameCopy is the very message that used it, on its topic: a retry, or another encoding of it.
	sameCopy
	// otherCopy has the same signal. Anyone can make one, by re-randomising the proof or changing what
	// it does not cover, and nwaku punishes whoever passes it on.
	otherCopy
	// otherMessage is either over its member's quota, or false. Its peer may be honest, and have had it
	// before ours: if that cost points, one member could have all our peers graylisted.
	otherMessage
	epochOver
	logFull
)

func (s standing) verdict() messages.Verdict {
	switch s {
	case otherCopy:
		return refuse(messages.Ignore, "replay", "the node has taken this message with another proof, meta or other field, or on another pubsub topic")
	case otherMessage:
		return refuse(messages.Ignore, "nullifier_used", "the proof's message id has been used for another message in this epoch")
	case epochOver:
		return refuse(messages.Ignore, offClock, "the proof's epoch is over")
	case logFull:
		return messages.Verdict{Outcome: messages.Undecided, Reason: "log_full", Text: "the node's log of RLN nullifiers is full for this epoch"}
	default:
		return messages.Verdict{}
	}
}

// use is what a nullifier was used for, cut short to save memory. A match of signals by chance
// only makes a refusal milder.
type use struct {
	signal uint64
	copy   [16]byte
}

func useOf(claimed *claim.Claim, candidate messages.Candidate) use {
	sum := sha256.Sum256(append(candidate.ID[:], candidate.PubsubTopic...))
	return use{signal: claimed.X.Bits()[0], copy: [16]byte(sum[:])}
}

// nullifiers is the log of those that true proofs have used. It keeps an epoch for as long as
// one of its timestamps can pass the clock. When full it refuses, since forgetting would lift the quota.
type nullifiers struct {
	epoch time.Duration
	limit int

	mu      sync.Mutex
	byEpoch map[uint64]map[fr.Element]use
	count   int
	// oldest is the first epoch that is kept.
	oldest uint64
}

func newNullifiers(epoch time.Duration, limit int, metrics prometheus.Registerer) *nullifiers {
	n := &nullifiers{epoch: epoch, limit: limit, byEpoch: map[uint64]map[fr.Element]use{}}
	promauto.With(metrics).NewGaugeFunc(prometheus.GaugeOpts{
		Name: "wakurouter_rln_nullifiers", Help: "Nullifiers in the log, one for each message of the current epochs.",
	}, func() float64 { return float64(n.size()) })
	return n
}

func (n *nullifiers) lookUp(claimed *claim.Claim, candidate messages.Candidate) standing {
	wanted := useOf(claimed, candidate)
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.standingOf(claimed, wanted)
}

// record looks up and enters in one step, so of copies that were verified at once only one finds it unused.
func (n *nullifiers) record(claimed *claim.Claim, candidate messages.Candidate) standing {
	wanted := useOf(claimed, candidate)
	n.mu.Lock()
	defer n.mu.Unlock()
	found := n.standingOf(claimed, wanted)
	if found == unused {
		if n.byEpoch[claimed.Epoch] == nil {
			n.byEpoch[claimed.Epoch] = map[fr.Element]use{}
		}
		n.byEpoch[claimed.Epoch][claimed.Nullifier] = wanted
		n.count++
	}
	return found
}

// standingOf needs the lock.
func (n *nullifiers) standingOf(claimed *claim.Claim, wanted use) standing {
	n.forgetOld()
	switch used, known := n.byEpoch[claimed.Epoch][claimed.Nullifier]; {
	case claimed.Epoch < n.oldest:
		return epochOver
	case known && used == wanted:
		return sameCopy
	case known && used.signal == wanted.signal:
		return otherCopy
	case known:
		return otherMessage
	case n.count >= n.limit:
		return logFull
	}
	return unused
}

// forgetOld needs the lock.
func (n *nullifiers) forgetOld() {
	oldest := uint64(max(time.Now().Add(-maxClockGap).UnixNano(), 0) / int64(n.epoch))
	if oldest == n.oldest {
		return
	}
	n.oldest = oldest
	for epoch, used := range n.byEpoch {
		if epoch < oldest {
			n.count -= len(used)
			delete(n.byEpoch, epoch)
		}
	}
}

func (n *nullifiers) size() int {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.forgetOld()
	return n.count
}

func (n *nullifiers) warnings() []*messages.Warning {
	if n.size() < n.limit {
		return nil
	}
	return []*messages.Warning{messages.Warnf("rln_log_full", "The log of RLN nullifiers holds its limit of %d, so new messages are refused until the epoch ends.", n.limit)}
}
