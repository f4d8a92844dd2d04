package pebble

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// copyStep is how much of a file is copied between looks at the context.
const copyStep = 8 << 20

// Backup copies the archive in dir to a new folder, and checks the copy. The archive may be
// open in any process, which need not know: the copy has every entry that was appended before
// the call and not trimmed. It returns the files that are as damaged in the copy as in dir.
// A copy that is not finished does not open.
func Backup(ctx context.Context, dir, dest string) (damaged []string, err error) {
	if damaged, err = backup(ctx, folder{fs: vfs.Default, dir: dir}, folder{fs: vfs.Default, dir: dest}); err != nil {
		return nil, fmt.Errorf("cannot copy the history in %s: %w", dir, err)
	}
	return damaged, nil
}

func backup(ctx context.Context, from, to folder) (damaged []string, err error) {
	if err := from.readLayout(); err != nil {
		return nil, err
	}
	if err := os.Mkdir(to.dir, 0o700); err != nil {
		return nil, err
	}
	// All are taken at once, since retention goes on while they are copied.
	checkpoints := make([]checkpoint, from.Shards)
	for i := range checkpoints {
		if checkpoints[i], err = takeCheckpoint(ctx, from.shardDir(i)); err != nil {
			return nil, err
		}
		defer checkpoints[i].close()
	}
	for i, checkpoint := range checkpoints {
		found, err := copyShard(ctx, checkpoint, from.shardDir(i), to.shardDir(i))
		if err != nil {
			return nil, err
		}
		damaged = append(damaged, found...)
	}
	notes := heldFiles{}
	defer notes.close()
	if err := notes.hold(from.dir, func(name string) bool { return strings.HasPrefix(name, notePrefix) }); err != nil {
		return nil, err
	}
	for name, file := range notes {
		if err := copyFile(ctx, file, to.path(name)); err != nil {
			return nil, err
		}
		if _, err := readSealed(to.fs, to.path(name)); err != nil {
			damaged = append(damaged, from.path(name))
		}
	}
	layout, err := readFile(from.fs, from.path(formatFile))
	if err == nil {
		err = syncDir(to.fs, to.dir)
	}
	if err == nil {
		err = copyFile(ctx, bytes.NewReader(layout), to.path(formatFile))
	}
	return damaged, errors.Join(err, syncDir(to.fs, to.dir))
}

func copyShard(ctx context.Context, checkpoint checkpoint, dir, dest string) (damaged []string, err error) {
	if err := os.Mkdir(dest, 0o700); err != nil {
		return nil, err
	}
	for name := range checkpoint.heldFiles {
		if !isTable(name) {
			if err := copyFile(ctx, checkpoint.content(name), filepath.Join(dest, name)); err != nil {
				return nil, err
			}
		}
	}
	if checkpoint.heldFiles[damageFile] != nil {
		damaged = append(damaged, dir)
	}
	// The copy's manifest says which tables count. The others were being made, or deleted.
	tables, err := listTables(vfs.Default, dest)
	if errors.Is(err, ErrDamaged) {
		return nil, fmt.Errorf("%w: the manifest or a log of %s cannot be read; run wakurouter repair", ErrDamaged, dir)
	} else if err != nil {
		return nil, err
	}
	for _, table := range tables {
		if file := checkpoint.heldFiles[table.name]; file != nil {
			if err := errors.Join(copyFile(ctx, file, filepath.Join(dest, table.name)), file.Close()); err != nil {
				return nil, err
			}
		}
		if err := checkTable(vfs.Default, filepath.Join(dest, table.name)); errors.Is(err, ErrDamaged) {
			damaged = append(damaged, filepath.Join(dir, table.name))
		} else if err != nil {
			return nil, err
		}
	}
	return damaged, syncDir(vfs.Default, dest)
}

// copyFile makes a file of its own. A link would share the damage of its source, and so would
// the shared blocks that a copy within the kernel may make.
func copyFile(ctx context.Context, from io.Reader, path string) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	for err == nil {
		if _, err = io.CopyN(struct{ io.Writer }{file}, from, copyStep); err == nil {
			err = ctx.Err()
		}
	}
	if errors.Is(err, io.EOF) {
		err = cmp.Or(file.Sync(), ctx.Err())
	}
	return errors.Join(err, file.Close())
}
