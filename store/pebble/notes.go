package pebble

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/url"

	"github.com/wakurouter/wakurouter/store"
)

const (
	// A note is a file beside the shards, so that it outlives any of them.
	notePrefix = "note."

	maxNoteName = 64
	maxNoteSize = 32 << 10
)

// Note implements store.Notebook.
func (b *Backend) Note(ctx context.Context, name string) ([]byte, error) {
	b.noting.Lock()
	defer b.noting.Unlock()
	path, err := b.notePath(ctx, name)
	if err != nil {
		return nil, err
	}
	note, err := readSealed(b.folder.fs, path)
	if errors.Is(err, ErrDamaged) {
		err = fmt.Errorf("%w: %w", store.ErrDamagedNote, err)
	}
	return note, err
}

// SetNote implements store.Notebook. Setting a note to what it is needs no room on the disk.
func (b *Backend) SetNote(ctx context.Context, name string, value []byte) error {
	b.noting.Lock()
	defer b.noting.Unlock()
	path, err := b.notePath(ctx, name)
	if err != nil {
		return err
	}
	if len(value) > maxNoteSize {
		return fmt.Errorf("the note %q has %d bytes, and may have %d", name, len(value), maxNoteSize)
	}
	disk := b.folder.fs
	if old, _ := readSealed(disk, path); old != nil && bytes.Equal(old, value) {
		err = syncDir(disk, b.folder.dir)
	} else {
		err = writeSealed(disk, path, value)
	}
	if err != nil {
		return diskFault(err)
	}
	return nil
}

func (b *Backend) notePath(ctx context.Context, name string) (string, error) {
	if name == "" || len(name) > maxNoteName {
		return "", fmt.Errorf("the name of a note has from 1 to %d bytes, not %d", maxNoteName, len(name))
	}
	if b.closed {
		return "", errClosed
	}
	return b.folder.path(notePrefix + url.QueryEscape(name)), ctx.Err()
}
