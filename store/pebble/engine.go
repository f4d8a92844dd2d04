package pebble

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"math"
	"slices"
	"syscall"
	"time"

	"github.com/cockroachdb/pebble/v2"
)

// engine is one opening of a shard's database. After a fault it is replaced.
type engine struct {
	*pebble.DB
	fuse *fuse
	log  *slog.Logger
}

func (s *shard) openEngine() (*engine, error) {
	names, err := s.options.FS.List(s.dir)
	if err == nil {
		err = checkWhole(s.options.FS, s.dir, names)
	}
	if err != nil {
		return nil, unopenable(s.dir, err)
	}
	e := &engine{fuse: newFuse(s.options.FS), log: s.log}
	options := tuning(s.options)
	options.FS, options.Cache, options.FileCache, options.Logger = e.fuse, s.cache, s.tables, e
	options.EventListener = &pebble.EventListener{
		DataCorruption: func(info pebble.DataCorruptionInfo) {
			e.fuse.blow(fmt.Errorf("%w: %s: %w", ErrDamaged, info.Path, info.Details))
		},
	}
	// Only an empty folder may become an empty shard.
	options.ErrorIfNotExists = len(slices.DeleteFunc(names, incidental)) > 0

	if e.DB, err = pebble.Open(s.dir, options); err != nil {
		return nil, cmp.Or(e.fuse.err(), unopenable(s.dir, err))
	}
	e.fuse.opened()
	return e, nil
}

// unopenable blames the files, unless the system has refused to read them.
func unopenable(dir string, err error) error {
	if errno, ok := errors.AsType[syscall.Errno](err); ok && !errno.Is(fs.ErrNotExist) {
		return fmt.Errorf("%s: %w", dir, err)
	}
	return fmt.Errorf("%w: %s: %w; restore that folder, or leave it empty to go on without its messages", ErrDamaged, dir, err)
}

// tuning returns the options of a shard's database. Of these only the format
// version binds later releases.
func tuning(o Options) *pebble.Options {
	options := &pebble.Options{
		FormatMajorVersion: pebble.FormatTableFormatV6,
		// Write buffers are charged to the cache, and each shard has up to three.
		MemTableSize:          uint64(min(o.MemoryBytes/int64(8*o.Shards), 16<<20)),
		MaxManifestFileSize:   1 << 20,
		FlushDelayDeleteRange: time.Minute,
		// Pebble's own stall cannot be interrupted, not even by Close; see keepPace.
		L0StopWritesThreshold: math.MaxInt32,
		// A second one keeps fresh tables moving during a long reclaim.
		CompactionConcurrencyRange: func() (int, int) { return 1, 2 },
		Cleaner:                    deleter{},
	}
	options.TargetFileSizes[0] = 4 << 20
	options.Levels[0].FilterPolicy = hashFilter{10}
	// Payloads are mostly encrypted, and the rest is mostly hashes.
	options.ApplyCompressionSettings(func() pebble.DBCompressionSettings { return pebble.DBCompressionNone })
	// Bodies and heads get files of their own. These grow at one end, so they
	// seldom overlap: few are rewritten, and a look-up reads only one.
	options.Experimental.SpanPolicyFunc = func(start []byte) (pebble.SpanPolicy, []byte, error) {
		if len(start) > 0 && start[0] <= tableHeads {
			return pebble.SpanPolicy{}, []byte{start[0] + 1}, nil
		}
		return pebble.SpanPolicy{}, nil, nil
	}
	return options
}

// deleter deletes obsolete files. It passes for an archiver, which stops Pebble
// from keeping old logs for reuse: those would outweigh a small archive.
type deleter struct {
	pebble.DeleteCleaner // being shallower, its methods win
	archiver
}

type archiver struct{ pebble.ArchiveCleaner }

// explain marks an error of a read as damage, if that is its cause.
func (e *engine) explain(err error) error {
	if pebble.IsCorruptionError(err) {
		err = fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	if errors.Is(err, ErrDamaged) {
		e.fuse.blow(err)
	}
	return err
}

// Infof implements pebble.Logger.
func (e *engine) Infof(format string, args ...any) {
	if e.log.Enabled(context.Background(), slog.LevelDebug) {
		e.log.Debug("pebble", "detail", fmt.Sprintf(format, args...))
	}
}

// Errorf implements pebble.Logger. What follows from a blown fuse is not news.
func (e *engine) Errorf(format string, args ...any) {
	if e.fuse.err() == nil {
		e.log.Error("pebble", "detail", fmt.Sprintf(format, args...))
	}
}

// Fatalf implements pebble.Logger, and cuts Pebble off from the disk instead of exiting.
func (e *engine) Fatalf(format string, args ...any) {
	e.fuse.blow(fmt.Errorf("%w: %s", ErrDamaged, fmt.Sprintf(format, args...)))
}
