package pebble

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"net/url"
)

const (
	// A note is a file beside the shards, so that it outlives any of them.
	notePrefix = "note."
	// noteDraft is renamed to the note, which so changes whole or not at all.
	noteDraft = ".note.new"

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
	return b.folder.readNote(path)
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
	f := &b.folder
	if old, _ := f.readNote(path); old == nil || !bytes.Equal(old, value) {
		if err = writeFile(f.fs, f.path(noteDraft), append(noteHeader(value), value...)); err == nil {
			err = f.fs.Rename(f.path(noteDraft), path)
		}
	}
	if err == nil {
		err = syncDir(f.fs, f.dir)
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

// noteHeader is the first line of a note's file: a version and a checksum.
func noteHeader(value []byte) []byte {
	return fmt.Appendf(nil, "note 1 %08x\n", crc32.ChecksumIEEE(value))
}

func (f *folder) readNote(path string) ([]byte, error) {
	text, err := readFile(f.fs, path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	_, value, _ := bytes.Cut(text, []byte("\n"))
	if !bytes.HasPrefix(text, noteHeader(value)) {
		return nil, fmt.Errorf("%w: %s does not fit its checksum", ErrDamaged, path)
	}
	return value, nil
}
