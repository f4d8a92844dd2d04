package pebble

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// checkpointTries bounds the wait for a moment in which a shard's manifest stands still.
const checkpointTries = 1000

// heldFiles are open, by name, and so can be read after they have been deleted.
type heldFiles map[string]*os.File

// hold opens those files of a folder that are wanted and not held yet.
func (held heldFiles) hold(dir string, wanted func(name string) bool) error {
	names, err := vfs.Default.List(dir)
	for _, name := range names {
		if held[name] != nil || !wanted(name) {
			continue
		}
		if file, err := os.Open(filepath.Join(dir, name)); err == nil {
			held[name] = file
		} else if !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return err
}

func (held heldFiles) close() {
	for _, file := range held {
		_ = file.Close() // it was only read, and may be closed already
	}
}

// A checkpoint is a shard's files as a crash would have left them. Pebble's own needs the
// process that has the shard open; this one is taken from outside. Tables never change, logs
// only grow, and neither is deleted before the manifest says so. So the files that were opened
// while the manifest stood still are all that it needs.
type checkpoint struct {
	heldFiles
	manifest manifestState
	// witness is read first, so that it is not ahead of the manifest.
	witness []byte
}

type manifestState struct {
	name string
	size int64
}

func takeCheckpoint(ctx context.Context, dir string) (checkpoint, error) {
	for range checkpointTries {
		witness, _ := readFile(vfs.Default, filepath.Join(dir, witnessFile)) // without one, less is checked
		c := checkpoint{heldFiles: heldFiles{}, manifest: manifestOf(dir), witness: witness}
		var err error
		// A mended table needs the record of its damage, and that record the log which has settled it.
		for _, wanted := range []func(string) bool{isTable, isDamageRecord, isOtherPart} {
			err = errors.Join(err, c.hold(dir, wanted))
		}
		if err == nil && manifestOf(dir) == c.manifest {
			return c, nil
		}
		if c.close(); err != nil || ctx.Err() != nil {
			return checkpoint{}, errors.Join(err, ctx.Err())
		}
	}
	return checkpoint{}, fmt.Errorf("%s changes faster than its files can be opened", dir)
}

func isDamageRecord(name string) bool { return name == damageFile }

// isOtherPart leaves out the lock, since closing it would release one that this process holds.
func isOtherPart(name string) bool { return !isTable(name) && !incidental(name) }

// manifestOf returns the zero value if there is none. What that means shows when the copy is checked.
func manifestOf(dir string) manifestState {
	db, err := pebble.Peek(dir, vfs.Default)
	if err != nil || !db.Exists {
		return manifestState{}
	}
	info, err := os.Stat(db.ManifestFilename)
	if err != nil {
		return manifestState{}
	}
	return manifestState{info.Name(), info.Size()}
}

// content reads a file, as far as it belongs to the checkpoint.
func (c checkpoint) content(name string) io.Reader {
	switch name {
	case c.manifest.name:
		return io.LimitReader(c.heldFiles[name], c.manifest.size)
	case witnessFile:
		return bytes.NewReader(c.witness)
	}
	return c.heldFiles[name]
}
