package catchup

import (
	"fmt"
	"log/slog"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/wakurouter/wakurouter/messages"
)

const maxOversized = 1 << 14

// Oversized names the messages that are too large for the archive. It remembers
// them, so that each is fetched and named once, however often a source lists it.
type Oversized struct {
	known *lru.Cache[messages.Hash, int64] // the time of each
	log   *slog.Logger
	count prometheus.Counter
}

// NewOversized returns an Oversized that knows of none. metrics may be nil.
func NewOversized(log *slog.Logger, metrics prometheus.Registerer) *Oversized {
	known, _ := lru.New[messages.Hash, int64](maxOversized) // fails only for a size under one
	return &Oversized{known: known, log: log, count: promauto.With(metrics).NewCounter(prometheus.CounterOpts{
		Name: "wakurouter_catchup_too_large_total", Help: "Messages that a store peer has, and that are over this node's limit on size.",
	})}
}

func (o *Oversized) note(entry *messages.Entry, refusal error) {
	if known, _ := o.known.ContainsOrAdd(messages.Hash(entry.Hash), entry.Time()); !known {
		o.count.Inc()
		o.log.Warn("skipped a message for its size", "hash", fmt.Sprintf("%#x", entry.Hash), "error", refusal)
	}
}
