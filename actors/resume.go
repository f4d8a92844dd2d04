package actors

import (
	"context"
	"time"

	"github.com/wakurouter/wakurouter/actors/internal/ledger"
	"github.com/wakurouter/wakurouter/actors/internal/outbox"
	"github.com/wakurouter/wakurouter/actors/internal/replay"
)

const (
	// sharedSkew is how far apart two nodes that share a store may have received a message, by
	// their own clocks. One that is further apart waits for absent peers in memory.
	sharedSkew = time.Second
	// What came in the last inheritFor, up to maxInherited messages, counts as pushed already:
	// relay peers and publishers may send it again after a restart.
	inheritFor, maxInherited = 2 * time.Minute, 50_000
	surveyTimeout            = 10 * time.Second
)

// resume takes up the subscriptions of the last run or, if they are not to be kept, removes them.
func (w *wiring) resume() {
	c := w.config
	if c.SubscriptionsFile == "" {
		return
	}
	if c.Store == nil || c.Delivery.AtMostOnce || c.Delivery.NoSave {
		if err := ledger.Remove(c.SubscriptionsFile); err != nil {
			c.Logger.Warn("cannot remove the subscriptions of an earlier run", "error", err)
		}
		return
	}
	w.ledger = &ledger.Ledger{
		Path: c.SubscriptionsFile, Log: c.Logger, Roster: w.roster, TTL: c.Limits.FilterTTL, Skew: w.skew,
		Settled: w.clock.Settled, Seen: w.clock.Settled, Stamps: w.clock.Stamps, Oldest: w.auditor.Oldest,
	}
	if w.watch != nil {
		w.ledger.Seen = w.watch.Through
	}
	w.ledger.Restore(w.surveyDowntime, w.observer.Ended)
}

// surveyDowntime asks history what has happened since the last run. Other nodes may write to it
// meanwhile, so the order matters: what counts as pushed must be in the position that is missed,
// and that must be above the floor.
func (w *wiring) surveyDowntime(last ledger.LastRun) (downtime ledger.Downtime, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), surveyTimeout)
	defer cancel()
	downtime.Through = w.clock.Resume(last.Clock)
	arrivals, after, err := replay.Arrivals(ctx, w.config.Store, downtime.Through-int64(inheritFor), downtime.Through, maxInherited)
	if err != nil {
		return downtime, err
	}
	needs, some, err := replay.EarliestSince(ctx, w.config.Store, last.From, downtime.Through)
	if err != nil {
		return downtime, err
	}
	trimmedBefore, err := w.auditor.Resume(ctx, last.Oldest)
	switch {
	case err != nil:
		return downtime, err
	case trimmedBefore > last.From+int64(w.skew):
		downtime.Missed = outbox.Position{From: last.From, Needs: last.From} // which the first audit finds lost
	case some:
		downtime.Missed = outbox.Position{From: last.From, Needs: needs}
	}
	w.recent.Inherit(arrivals, after)
	return downtime, nil
}
