package actors

import (
	"context"
	"time"

	"github.com/wakurouter/wakurouter/actors/internal/archive"
	"github.com/wakurouter/wakurouter/actors/internal/fair"
	"github.com/wakurouter/wakurouter/store"
)

// settleBounds makes the policy.
func (w *wiring) settleBounds() {
	c := &w.config
	if c.Store == nil {
		return
	}
	notebook, _ := c.Store.(store.Notebook)
	if c.Visiting {
		notebook = nil
	}
	w.policy = &archive.Policy{
		Store: c.Store, Log: c.Logger, Calendar: archive.NewCalendar(c.wall, c.Store, notebook),
		Given: c.Retention, Unnamed: c.UnnamedRetention, Notebook: notebook, Shared: c.SharedStore,
	}
	ctx, cancel := context.WithTimeout(context.Background(), surveyTimeout)
	defer cancel()
	_ = w.policy.Update(ctx) // retention tries again, and says so
}

// quota follows the archive's bounds. A node without history needs none.
func (w *wiring) quota() fair.Quota {
	if w.policy == nil {
		return fair.Quota{}
	}
	return fair.QuotaFor(w.config.Limits.AddressQuota, w.policy.BoundsOrGiven())
}

// Retention returns the bounds in force, which another node may change in a shared store.
func (t *Tree) Retention() store.Retention {
	if t.wiring.policy == nil {
		return store.Retention{}
	}
	return t.wiring.policy.Bounds()
}

// HasFilled reports whether the archive has been trimmed for its count or size, under those bounds.
// It waits for a trim that is under way.
func (t *Tree) HasFilled(ctx context.Context) bool {
	return t.wiring.policy != nil && t.wiring.policy.HasFilled(ctx)
}

// setBack ends all subscriptions, since their positions are receive times that will now come again.
func (w *wiring) setBack(by time.Duration) {
	w.config.Logger.Warn("the clock was set back, so subscribers must subscribe again", "by", by.Round(time.Second))
	w.recent.SetBack(w.clock.Settled())
	w.auditor.SetBack()
	w.holes.SetBack()
	w.budget.CutOffAll()
}
