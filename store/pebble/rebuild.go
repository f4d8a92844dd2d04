package pebble

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"slices"
	"strings"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// A shard whose manifest or log is damaged is made anew beside the old one, from the bodies
// and heads in all its files. These suffixes name the two while they change places.
const newSuffix, oldSuffix = ".new", ".old"

// namesOf lists the shard's files of one kind, oldest first.
func (s *shard) namesOf(suffix string) ([]string, error) {
	names, err := s.options.FS.List(s.dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return ofKind(names, suffix), err
}

// ofKind returns the names with a suffix, in the order of their numbers.
func ofKind(names []string, suffix string) []string {
	names = slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !strings.HasSuffix(name, suffix) || incidental(name) })
	slices.SortFunc(names, func(a, b string) int { return cmp.Or(len(a)-len(b), strings.Compare(a, b)) })
	return names
}

func (s *shard) sizeOf(suffix string) (size int64, err error) {
	names, err := s.namesOf(suffix)
	for _, name := range names {
		info, err := s.options.FS.Stat(s.path(name))
		if err != nil {
			return 0, err
		}
		size += info.Size()
	}
	return size, err
}

func (s *shard) rebuildingNeeds() (int64, error) {
	size, err := s.sizeOf("")
	return 2*size + repairSlack, err
}

// rebuild leaves a shard whose damage is all pending, for open to reconcile. Entries that
// were trimmed but still on disk come back, until the next trim.
func (s *shard) rebuild(ctx context.Context) error {
	disk := s.options.FS
	_, err := disk.Stat(s.dir)
	_, oldErr := disk.Stat(s.dir + oldSuffix)
	// Unless a repair was killed between the two renames:
	if err == nil || oldErr != nil {
		if err := s.buildBeside(ctx); err != nil {
			return err
		}
		if err := disk.RemoveAll(s.dir + oldSuffix); err != nil {
			return err
		}
		if err := disk.Rename(s.dir, s.dir+oldSuffix); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	if err := disk.Rename(s.dir+newSuffix, s.dir); err != nil {
		return err
	}
	return syncDir(disk, disk.PathDir(s.dir))
}

func (s *shard) buildBeside(ctx context.Context) error {
	disk := s.options.FS
	fresh := &shard{dir: s.dir + newSuffix, options: s.options, cache: s.cache, tables: s.tables, log: s.log}
	if err := errors.Join(disk.RemoveAll(fresh.dir), makeDir(disk, fresh.dir)); err != nil {
		return err
	}
	e, err := fresh.openEngine(nil)
	if err != nil {
		return err
	}
	d := &editor{engine: e, batch: e.NewBatch()}
	err = s.eachStoredRow(ctx, func(kind pebble.InternalKeyKind, key, value []byte) error {
		isSet := kind == pebble.InternalKeyKindSet || kind == pebble.InternalKeyKindSetWithDelete
		if isSet && len(key) == 1+refSize && key[0] <= tableHeads && string(value) != lostBody {
			d.set(key, value)
		}
		return cmp.Or(d.commitOver(editSize), e.fuse.err())
	})
	if err == nil {
		err = errors.Join(d.commitOver(0), e.LogData(nil, pebble.Sync))
	}
	if err = errors.Join(err, d.batch.Close(), e.Close(), e.fuse.err()); err != nil {
		return err
	}
	return fresh.writeDamage(damage{Spans: spans{allKeys()}, Pending: spans{allKeys()}})
}

type rowYield func(kind pebble.InternalKeyKind, key, value []byte) error

// eachStoredRow yields all that can be read in the shard's tables and logs.
func (s *shard) eachStoredRow(ctx context.Context, yield rowYield) error {
	for _, kind := range []struct {
		suffix string
		read   func(disk vfs.FS, path string, yield rowYield) error
	}{{tableSuffix, eachTableRow}, {logSuffix, eachLogRow}} {
		names, err := s.namesOf(kind.suffix)
		for i := 0; err == nil && i < len(names); i++ {
			err = cmp.Or(kind.read(s.options.FS, s.path(names[i]), yield), ctx.Err())
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func eachTableRow(disk vfs.FS, path string, yield rowYield) error {
	wreck, err := readWreck(disk, path)
	if err != nil {
		return err
	}
	return wreck.eachRow(func(key pebble.InternalKey, value []byte) error { return yield(key.Kind(), key.UserKey, value) })
}
