package actors

import (
	"context"
	"time"

	"github.com/wakurouter/wakurouter/actors/internal/archive"
	"github.com/wakurouter/wakurouter/store"
)

// settleBounds makes the policy, and puts its bounds in the configuration for all that is sized
// by them. If the archive cannot be asked now, retention tries again and says so.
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
	if err := w.policy.Update(ctx); err == nil || w.policy.Bounds() != (store.Retention{}) {
		c.Retention = w.policy.Bounds()
	}
}

// Retention returns the bounds in force, which another node may change in a shared store.
func (t *Tree) Retention() store.Retention {
	if t.wiring.policy == nil {
		return store.Retention{}
	}
	return t.wiring.policy.Bounds()
}

// HasFilled reports whether the archive has been trimmed for its count or size, under those bounds.
func (t *Tree) HasFilled() bool { return t.wiring.policy != nil && t.wiring.policy.HasFilled() }

// setBack ends all subscriptions, since their positions are receive times that will now come again.
func (w *wiring) setBack(by time.Duration) {
	w.config.Logger.Warn("the clock was set back, so subscribers must subscribe again", "by", by.Round(time.Second))
	w.recent.SetBack(w.clock.Settled())
	w.auditor.SetBack()
	w.budget.CutOffAll()
}
