package catchup

import (
	"fmt"
	"log/slog"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/wakurouter/wakurouter/messages"
)

const maxRefused = 1 << 16

// A flaw is why a row is refused for good, and a value of the label "reason".
type flaw string

const (
	tooLarge  flaw = "too_large"
	invalid   flaw = "invalid"
	falseHash flaw = "false_hash"
)

// Refused remembers the rows that the archive will never take, so that each is
// fetched and named once, however often a source lists it. It is safe for concurrent use.
type Refused struct {
	known *lru.Cache[row, flaw]
	// named has each hash once, however many peers have a bad copy.
	named    *lru.Cache[messages.Hash, struct{}]
	log      *slog.Logger
	count    *prometheus.CounterVec
	tooLarge prometheus.Counter
}

// row is a message as one peer has it, or as all do if peer is empty.
type row struct {
	hash messages.Hash
	peer string
}

// NewRefused returns a Refused that knows of none. metrics may be nil.
func NewRefused(log *slog.Logger, metrics prometheus.Registerer) *Refused {
	known, _ := lru.New[row, flaw](maxRefused) // fails only for a size under one
	named, _ := lru.New[messages.Hash, struct{}](maxRefused)
	with := promauto.With(metrics)
	r := &Refused{
		known: known, named: named, log: log,
		count: with.NewCounterVec(prometheus.CounterOpts{
			Name: "wakurouter_catchup_refused_total", Help: "Messages that a store peer has, and that this node will never take, by reason.",
		}, []string{"reason"}),
		tooLarge: with.NewCounter(prometheus.CounterOpts{
			Name: "wakurouter_catchup_too_large_total", Help: "Messages that a store peer has, and that are over this node's limit on size.",
		}),
	}
	for _, why := range []flaw{tooLarge, invalid, falseHash} {
		r.count.WithLabelValues(string(why))
	}
	return r
}

// note records a row. The address is that of the peer whose copy is bad, so that it cannot
// keep the true message out. It is empty if the flaw is in the message that has this hash.
func (r *Refused) note(address string, hash messages.Hash, why flaw, cause error) {
	r.known.Add(row{hash, peerOf(address)}, why)
	if named, _ := r.named.ContainsOrAdd(hash, struct{}{}); named {
		return
	}
	r.count.WithLabelValues(string(why)).Inc()
	log, text := r.log, "skipped a bad message"
	if address != "" {
		log = log.With("store-peer", address)
	}
	if why == tooLarge {
		r.tooLarge.Inc()
		text = "skipped a message for its size"
	}
	log.Warn(text, "hash", fmt.Sprintf("%#x", hash[:]), "error", cause)
}

// flawOf returns why a row is not to be fetched from the peer at an address, or "".
func (r *Refused) flawOf(address string, hash messages.Hash) flaw {
	why, known := r.known.Get(row{hash: hash})
	if !known {
		why, _ = r.known.Get(row{hash, peerOf(address)})
	}
	return why
}
