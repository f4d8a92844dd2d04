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
	"sync"
	"syscall"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// engine is one opening of a shard's database. After a fault it is replaced.
type engine struct {
	*pebble.DB
	fuse *fuse
	log  *slog.Logger
	// working ends when the fuse blows or the engine is about to be replaced.
	working context.Context
	retire  context.CancelCauseFunc
	// frozen says that a damaged table could not be mended, so the engine only answers reads.
	frozen bool

	unflushed unflushed

	// suspects are the tables in which a read has failed, and alarm wakes whoever checks them.
	suspecting sync.Mutex
	suspects   map[string]bool
	alarm      chan<- struct{}
}

// openEngine opens a frozen engine if it is given a fault.
func (s *shard) openEngine(fault error) (*engine, error) {
	exists, err := checkFolder(s.options.FS, s.dir)
	if err != nil {
		return nil, err
	}
	e := &engine{fuse: newFuse(s.options.FS), log: s.log, frozen: fault != nil, suspects: map[string]bool{}, alarm: s.alarm}
	e.working, e.retire = context.WithCancelCause(e.fuse.intact)
	options := tuning(s.options)
	options.FS, options.Cache, options.FileCache, options.Logger = e.fuse, s.cache, s.tables, e
	options.EventListener = &pebble.EventListener{
		FlushEnd:       e.unflushed.noteFlush,
		DataCorruption: func(info pebble.DataCorruptionInfo) { e.suspect(info.Path) },
		BackgroundError: func(err error) {
			if !e.notice(err) {
				e.Errorf("background error: %s", err)
			}
		},
	}
	options.ErrorIfNotExists = exists
	if e.frozen {
		e.fuse.blow(fault)
		options.DisableAutomaticCompactions, options.DisableTableStats = true, true
	}

	if e.DB, err = pebble.Open(s.dir, options); err != nil {
		return nil, cmp.Or(e.fuse.err(), unopenable(s.dir, err))
	}
	e.fuse.opened()
	// In its first log Pebble marks no syncs, so damage there could not be told from a crash.
	if !exists {
		if err := e.Flush(); err != nil {
			return nil, errors.Join(err, e.Close())
		}
	}
	return e, nil
}

// checkFolder reports whether a shard's folder should hold a database. Only an empty one may become an empty shard.
func checkFolder(disk vfs.FS, dir string) (exists bool, err error) {
	names, err := disk.List(dir)
	if err == nil {
		err = checkWhole(disk, dir, names)
	}
	if err != nil {
		return false, unopenable(dir, err)
	}
	return len(slices.DeleteFunc(names, incidental)) > 0, nil
}

// unopenable blames the files, unless the system has refused to read them.
func unopenable(dir string, err error) error {
	if errno, ok := errors.AsType[syscall.Errno](err); ok && !errno.Is(fs.ErrNotExist) {
		return fmt.Errorf("%s: %w", dir, err)
	}
	return fmt.Errorf("%w: %s: %w; restore that folder, or run wakurouter repair", ErrDamaged, dir, err)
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
		// A table that is missing or has another size is mended; see damagedTables.
		DisableConsistencyCheck: true,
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
