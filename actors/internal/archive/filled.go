package archive

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/wakurouter/wakurouter/store"
)

// filledNote holds the bounds under which the archive has been trimmed for its count or size.
const filledNote = "filled"

// HasFilled reports whether that has happened under the bounds in force. What is older than the archive's
// oldest message is then not worth copying from a peer. Until then it may be missing by accident.
// It waits for a trim that is under way, so that what is gone by then is all before the oldest message.
func (p *Policy) HasFilled(ctx context.Context) bool {
	p.AwaitTrim(ctx)
	return p.isFilled()
}

// AwaitTrim waits for a trim that is under way, and reports false if ctx ends first.
func (p *Policy) AwaitTrim(ctx context.Context) bool {
	if done := p.trimDone.Load(); done != nil {
		select {
		case <-*done:
		case <-ctx.Done():
			return false
		}
	}
	return true
}

func (p *Policy) beginTrim() (end func()) {
	done := make(chan struct{})
	p.trimDone.Store(&done)
	return func() { close(done) }
}

func (p *Policy) isFilled() bool {
	under := p.filledUnder.Load()
	return under != nil && *under == p.Bounds()
}

func (p *Policy) readFilled(ctx context.Context) error {
	if p.Notebook == nil || !p.mayFill() {
		return nil
	}
	note, err := p.Notebook.Note(ctx, filledNote)
	if errors.Is(err, store.ErrDamagedNote) {
		return nil // the next trim for count or size sets it again
	}
	if slices.Equal(note, p.encodeBounds()) {
		p.filledUnder.Store(new(p.Bounds()))
	}
	return err
}

// mayFill reports whether the archive has a bound on count or size, and has yet to reach it.
func (p *Policy) mayFill() bool {
	r := p.Bounds()
	return (r.Messages > 0 || r.Bytes > 0) && !p.isFilled()
}

// isAllYoung reports whether the archive is known to have nothing to trim for its age, as of a time.
// It spares one that is far from its other bounds the look.
func (p *Policy) isAllYoung(ctx context.Context, now time.Time) bool {
	r := p.Bounds()
	if r.Age == 0 || !p.mayFill() {
		return r.Age == 0
	}
	held, err := measure(ctx, p.Store)
	overHalf := func(held, bound int64) bool { return bound > 0 && held > bound/2 }
	if err != nil || !overHalf(held.Messages, r.Messages) && !overHalf(held.Bytes, r.Bytes) {
		return false
	}
	oldest, _, err := span(ctx, p.Store)
	return err == nil && oldest >= now.Add(-r.Age).UnixNano()
}

// trimmed takes a trim to have been for count or size if nothing was old enough for any other, or if the archive
// was within a fifth of that bound. The size alone would not do: a backend may trim by an estimate of its own.
func (p *Policy) trimmed(ctx context.Context, removed int64, wasAllYoung bool) error {
	r := p.Bounds()
	if removed == 0 || !p.mayFill() {
		return nil
	}
	left, err := measure(ctx, p.Store)
	growth := float64(left.Messages+removed) / float64(max(left.Messages, 1))
	wasNear := func(left, bound int64) bool { return bound > 0 && growth*float64(left) >= 0.8*float64(bound) }
	if err != nil || !wasAllYoung && !wasNear(left.Messages, r.Messages) && !wasNear(left.Bytes, r.Bytes) {
		return err
	}
	if p.filledUnder.Store(&r); p.Notebook == nil {
		return nil
	}
	if err := p.Notebook.SetNote(ctx, filledNote, p.encodeBounds()); err != nil {
		return fmt.Errorf("cannot record that the archive is full: %w", err)
	}
	return nil
}

func (p *Policy) encodeBounds() []byte {
	note, _ := json.Marshal(p.inForce.Load()) // numbers always encode
	return note
}
