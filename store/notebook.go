package store

import (
	"context"
	"errors"
)

// ErrDamagedNote is wrapped by the reading of a note that is lost. It can be set again.
var ErrDamagedNote = errors.New("a note is damaged")

// Notebook is a Backend that also keeps a few small facts about its archive, such as its
// bounds. They go wherever the archive goes, and all the nodes that share it see the same.
type Notebook interface {
	// Note returns what is kept under a name, and nil if nothing is.
	Note(ctx context.Context, name string) ([]byte, error)
	// SetNote replaces that, whole or not at all. When it succeeds the note is durable.
	SetNote(ctx context.Context, name string, value []byte) error
}
