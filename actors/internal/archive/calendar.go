package archive

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

const (
	// leastJump is more than a time daemon's usual steps.
	leastJump = 5 * time.Second
	holdFor   = 10 * time.Minute
	// An archive records the time under clockNote, every noteEvery, in decimal Unix nanoseconds.
	clockNote, noteEvery = "clock", time.Minute
)

// Calendar is the time by which messages grow old. That is the wall clock's, unless it has jumped
// so far ahead that over a tenth of the archive would go at once: such a jump is believed only
// once it has lasted. Only retention advances it, and anyone may read.
type Calendar struct {
	wall     func() time.Time
	store    store.Backend
	notebook store.Notebook

	believed atomic.Pointer[reading]
	hold     atomic.Pointer[hold]
	notedAt  time.Time
}

// reading ties a time of day to the monotonic clock, which never jumps.
type reading struct{ time, taken time.Time }

type hold struct {
	since         time.Time
	jump          time.Duration
	doomed, total int64
}

// NewCalendar returns one that believes the wall clock. The notebook may be nil.
func NewCalendar(wall func() time.Time, backend store.Backend, notebook store.Notebook) *Calendar {
	c := &Calendar{wall: wall, store: backend, notebook: notebook}
	c.believe(wall())
	return c
}

func (c *Calendar) believe(t time.Time) { c.believed.Store(&reading{t.Round(0), time.Now()}) }

// Now returns the time that is believed, which is never ahead of the wall clock.
func (c *Calendar) Now() time.Time {
	last := c.believed.Load()
	expected, wall := last.time.Add(time.Since(last.taken)), c.wall().Round(0)
	if wall.Before(expected) {
		return wall
	}
	return expected
}

// resume goes back to when the archive was last in use. A long stop cannot be told from a
// jump of the clock, so it is treated as one.
func (c *Calendar) resume(ctx context.Context) error {
	if c.notebook == nil {
		return nil
	}
	note, err := c.notebook.Note(ctx, clockNote)
	if err != nil && !errors.Is(err, store.ErrDamagedNote) {
		return err
	}
	last, err := strconv.ParseInt(string(note), 10, 64)
	if err != nil {
		if _, last, err = span(ctx, c.store); err != nil {
			return err
		}
	}
	if last > 0 {
		c.believe(time.Unix(0, last).Add(2 * noteEvery))
	}
	return nil
}

// advance catches up with the wall clock, unless messages of that age would suffer too much.
func (c *Calendar) advance(ctx context.Context, age time.Duration) error {
	wall := c.wall().Round(0)
	next := hold{since: cmp.Or(c.hold.Load(), &hold{since: time.Now()}).since, jump: wall.Sub(c.Now())}
	if age > 0 && next.jump > leastJump && time.Since(next.since) < holdFor {
		var err error
		if next.doomed, next.total, err = between(ctx, c.store, c.Now().Add(-age), wall.Add(-age)); err != nil {
			return fmt.Errorf("cannot tell what a jump of the clock would delete: %w", err)
		}
	}
	if next.doomed > next.total/10 {
		c.hold.Store(&next)
	} else {
		c.believe(wall)
		c.hold.Store(nil)
	}
	return c.note(ctx)
}

func (c *Calendar) note(ctx context.Context) error {
	if c.notebook == nil || time.Since(c.notedAt) < noteEvery || c.hold.Load() != nil {
		return nil
	}
	if err := c.notebook.SetNote(ctx, clockNote, strconv.AppendInt(nil, c.Now().UnixNano(), 10)); err != nil {
		return fmt.Errorf("cannot record the time in the archive: %w", err)
	}
	c.notedAt = time.Now()
	return nil
}

// Warnings tells of a jump that is not yet believed.
func (c *Calendar) Warnings() []*messages.Warning {
	h := c.hold.Load()
	if h == nil {
		return nil
	}
	return []*messages.Warning{messages.Warnf("retention_held",
		"the clock has jumped %s ahead, or the node was stopped for that long, so about %d of %d messages will be deleted in %s. "+
			"To keep them, set the clock right, or start again with a longer retention-age",
		roughly(h.jump), h.doomed, h.total, roughly(max(holdFor-time.Since(h.since), 0)))}
}

func roughly(d time.Duration) string {
	const day = 24 * time.Hour
	if d >= 2*day {
		return fmt.Sprintf("%d days", d.Round(day)/day)
	}
	return d.Round(time.Second).String()
}
