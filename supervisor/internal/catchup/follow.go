package catchup

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/client"
)

const (
	// overlap is how far a round reaches back before the last, for slow clocks and
	// messages that were on their way.
	overlap = 2 * time.Minute
	// roundsPerSweep is how seldom the whole window is compared. It is also how long
	// a peer that lied is left alone.
	roundsPerSweep = 120
	// sweepSlices lets rounds run in the middle of a sweep.
	sweepSlices = 8

	shortestPause, longestPause = 100 * time.Millisecond, 5 * time.Second
)

// Conn is a connection to a store peer. A *client.Conn is one.
type Conn interface {
	Source
	Done() <-chan struct{}
	Err() error
	Close() error
}

// Config says whom to follow. Every field must be set.
type Config struct {
	Archive Archive
	Peers   []string
	// Each runs follow for every address that one of Peers stands for, and returns when all have.
	Each func(ctx context.Context, peer string, follow func(ctx context.Context, address string))
	Dial func(ctx context.Context, address string) (Conn, error)
	// Interval is the time between rounds, each of which compares what is new since
	// the last. Window is how far back a sweep compares, for messages that reached
	// the peer long after their timestamp.
	Interval, Window time.Duration
	// Ledger has the time up to which each peer was compared.
	Ledger  *Ledger[int64]
	Logger  *slog.Logger
	Metrics prometheus.Registerer
	// Supervise runs a peer's follower, and again if it crashes.
	Supervise func(ctx context.Context, kind string, work func(context.Context))
	// Watch is given each follower's source of warnings.
	Watch func(func() []*messages.Warning)
}

// Follow fills the archive from the peers until stop is called.
func Follow(config Config) (stop func(), err error) {
	config.Archive.Live = true
	ctx, cancel := context.WithCancel(context.Background())
	oldest, err := config.Archive.oldest(ctx)
	if err != nil {
		cancel()
		return nil, err
	}
	var followers sync.WaitGroup
	counts := newMetrics(config.Metrics)
	follow := func(ctx context.Context, address string) {
		f := &follower{Config: config, metrics: counts, address: address, log: config.Logger.With("store-peer", address)}
		f.standing = &standing{address: address, interval: config.Interval, lastRound: time.Now()}
		config.Watch(f.standing.warnings)
		if oldest != 0 { // otherwise the ledger may have outlived its history
			f.through = config.Ledger.Get(address)
		}
		config.Supervise(ctx, "catch-up", f.run)
	}
	for _, peer := range config.Peers {
		followers.Go(func() { config.Each(ctx, peer, follow) })
	}
	return func() {
		cancel()
		followers.Wait()
	}, nil
}

// follower keeps up with one peer.
type follower struct {
	Config
	*metrics
	address  string
	log      *slog.Logger
	standing *standing
	// through is when the last complete round began, and zero before the first.
	through int64
	failing bool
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
		} else if f.failures.Inc(); !f.failing {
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
	f.connected.Inc()
	defer f.connected.Dec()

	// The sweep has reached unswept, and ends where the round before it started.
	var unswept, sweepEnd int64
	for round := 0; ; round++ {
		now := time.Now().UnixNano()
		start := max(min(f.through, now)-int64(overlap), 0)
		if err := f.round(ctx, conn, start, now); err != nil {
			return err
		}
		if round%roundsPerSweep == 0 && unswept >= sweepEnd {
			unswept, sweepEnd = max(now-int64(f.Window), 0), start
		}
		due := time.Now().Add(f.Interval)
		for unswept < sweepEnd {
			end := unswept + min(int64(f.Window)/sweepSlices+1, sweepEnd-unswept)
			if err := f.compare(ctx, conn, unswept, end); err != nil {
				return err
			}
			if unswept = end; time.Now().After(due) {
				break
			}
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

func (f *follower) round(ctx context.Context, conn Conn, start, now int64) error {
	if err := f.compare(ctx, conn, start, now); err != nil {
		return err
	}
	f.through = now
	f.rounds.Inc()
	if f.failing {
		f.log.Info("caught up from a store peer again")
	}
	f.failing = false
	f.standing.finishedRound()
	return f.Ledger.Put(f.address, &now)
}

func (f *follower) compare(ctx context.Context, conn Conn, start, end int64) error {
	horizon, err := f.Archive.horizon(ctx, time.Now())
	if start = max(start, horizon); err != nil || start >= end {
		return err
	}
	var counted Progress
	pass := Copy{To: f.Archive, From: conn, Start: start, End: end, Dialect: client.StoreV3, Report: func(p Progress) {
		f.messages.WithLabelValues("copied").Add(float64(p.Copied - counted.Copied))
		f.messages.WithLabelValues("skipped").Add(float64(p.Skipped - counted.Skipped))
		counted = p
		f.standing.progressed()
	}}
	progress, err := pass.Run(ctx)
	if progress.Copied > 0 {
		f.log.Info("filled a gap in history", "messages", progress.Copied)
	}
	return err
}

// The values of the label "reason".
const (
	falseHash    = "false_hash"
	endlessPages = "endless_pages"
)

func offenceOf(err error) string {
	switch {
	case errors.Is(err, client.ErrFalseHash):
		return falseHash
	case errors.Is(err, client.ErrEndlessHistory):
		return endlessPages
	}
	return ""
}
