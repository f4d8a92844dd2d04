package catchup

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor/internal/ranges"
	"github.com/wakurouter/wakurouter/supervisor/internal/storesync"
	"github.com/wakurouter/wakurouter/transport/client"
)

const (
	// roundsPerSweep is how seldom the whole window is compared. It is also how long
	// a peer that lied is left alone.
	roundsPerSweep = 120

	shortestPause, longestPause = 100 * time.Millisecond, 5 * time.Second
)

// Conn is a connection to a store peer. A *client.Conn is one.
type Conn interface {
	Source
	storesync.Conn
	Cluster(ctx context.Context) (messages.Cluster, error)
	Done() <-chan struct{}
	Err() error
	Close() error
}

// Config says whom to follow. Every field must be set.
type Config struct {
	Archive Archive
	// Cluster is the number of the node's own.
	Cluster uint16
	Peers   []string
	// Each runs follow for every address that one of Peers stands for, and returns when all have.
	Each func(ctx context.Context, peer string, follow func(ctx context.Context, address string))
	Dial func(ctx context.Context, address string) (Conn, error)
	// Interval is the time between rounds, each of which compares what is new since
	// the last. Window is how far back a sweep compares, for messages that reached
	// the peer long after their timestamp.
	Interval, Window time.Duration
	Notes            *Notes
	Logger           *slog.Logger
	Metrics          prometheus.Registerer
	// Supervise runs a peer's follower, and again if it crashes.
	Supervise func(ctx context.Context, kind string, work func(context.Context))
	// Catalog has the archive's sums, and Envelopes are the Waku v1 envelopes that it takes. That may be empty.
	Catalog   *ranges.Catalog
	Envelopes ranges.Scope
}

// Follow fills the archive from the peers until it is stopped.
func Follow(config Config) *Following {
	config.Archive.Live = true
	ctx, cancel := context.WithCancel(context.Background())
	all := &Following{stop: cancel}
	counts := newMetrics(config.Metrics)
	follow := func(ctx context.Context, address string) {
		f := &follower{Config: config, metrics: counts, address: address, log: config.Logger.With("store-peer", address)}
		f.standing = &standing{address: address, interval: config.Interval, lastRound: time.Now()}
		defer all.show(f.standing)()
		f.strategy = &reconciling{peer: f, otherwise: newListing(f)}
		config.Supervise(ctx, "catch-up", f.run)
	}
	for _, peer := range config.Peers {
		all.running.Go(func() { config.Each(ctx, peer, follow) })
	}
	return all
}

// follower keeps up with one peer.
type follower struct {
	Config
	*metrics
	address  string
	log      *slog.Logger
	standing *standing
	strategy strategy
	// copied counts the messages that have not been logged.
	copied  int64
	failing bool
	// estranged means that the peer has been named as a stranger, and has finished no round since.
	estranged bool
}

func (f *follower) run(ctx context.Context) {
	for pause := shortestPause; ; pause = min(2*pause, longestPause) {
		began := time.Now()
		err := f.visit(ctx)
		if ctx.Err() != nil {
			return
		}
		if time.Since(began) > longestPause {
			pause = shortestPause
		}
		wait := pause
		if offence := offenceOf(err); offence != "" {
			wait = roundsPerSweep * f.Interval
			f.abandoned.WithLabelValues(offence).Inc()
			f.log.Warn("abandoning a store peer", "for", wait, "error", err)
		} else if f.failures.Inc(); errors.Is(err, errStranger) && !f.estranged {
			f.estranged = true
			f.log.Warn("a store peer has nothing for this node", "error", err)
		} else if !f.failing {
			f.log.Warn("cannot catch up from a store peer, and will keep trying", "error", err)
		}
		f.failing = true
		f.standing.failed(err)
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return
		}
	}
}

// visit compares over one connection until something fails.
func (f *follower) visit(ctx context.Context) error {
	conn, err := f.Dial(ctx, f.address)
	if err != nil {
		return err
	}
	defer conn.Close()
	if err := checkTopics(ctx, conn, f.Cluster, f.Archive.Topics); err != nil {
		return err
	}
	f.connected.Inc()
	defer f.connected.Dec()

	f.strategy.connected()
	for {
		due := time.Now().Add(f.Interval)
		reached, err := f.strategy.compare(ctx, conn, due)
		if f.copied > 0 {
			f.log.Info("filled a gap in history", "messages", f.copied)
			f.copied = 0
		}
		if err != nil {
			return err
		}
		if !reached.agreed.IsZero() {
			f.standing.agreedAsOf(reached.agreed)
		}
		if reached.isRound() {
			f.finishedRound()
		}
		if reached.more {
			continue
		}
		select {
		case <-time.After(time.Until(due)):
		case <-conn.Done():
			return conn.Err()
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// progressed is how a strategy reports each step, with the messages that it lacked.
func (f *follower) progressed(copied, skipped int64) {
	f.copied += copied
	f.messages.WithLabelValues("copied").Add(float64(copied))
	f.messages.WithLabelValues("skipped").Add(float64(skipped))
	f.standing.progressed()
}

func (f *follower) finishedRound() {
	f.rounds.Inc()
	if f.failing {
		f.log.Info("caught up from a store peer again")
	}
	f.failing, f.estranged = false, false
	f.standing.finishedRound()
}

// endlessPages and falseHash are the reasons to abandon a peer.
const endlessPages = "endless_pages"

func offenceOf(err error) string {
	switch {
	case errors.Is(err, client.ErrFalseHash):
		return string(falseHash)
	case errors.Is(err, client.ErrEndlessHistory):
		return endlessPages
	}
	return ""
}
