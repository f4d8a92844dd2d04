package archive

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/wakurouter/wakurouter/store"
)

// filledNote holds the bounds under which the archive has been trimmed for its count or size.
const filledNote = "filled"

// HasFilled reports whether that has happened under the bounds in force. What is older than the archive's
// oldest message is then not worth copying from a peer. Until then it may be missing by accident.
func (p *Policy) HasFilled() bool {
	under := p.filledUnder.Load()
	return under != nil && *under == p.Bounds()
}

func (p *Policy) readFilled(ctx context.Context) error {
	if r := p.Bounds(); p.Notebook == nil || r.Messages == 0 && r.Bytes == 0 || p.HasFilled() {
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

// trimmed takes a trim to have been for count or size if the archive was within a fifth of that bound before it.
func (p *Policy) trimmed(ctx context.Context, backend store.Backend, removed int64) error {
	r := p.Bounds()
	if removed == 0 || r.Messages == 0 && r.Bytes == 0 || p.HasFilled() {
		return nil
	}
	left, err := measure(ctx, backend)
	growth := float64(left.Messages+removed) / float64(max(left.Messages, 1))
	wasNear := func(left, bound int64) bool { return bound > 0 && growth*float64(left) >= 0.8*float64(bound) }
	if err != nil || !wasNear(left.Messages, r.Messages) && !wasNear(left.Bytes, r.Bytes) {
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
