package pebble

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"

	"github.com/wakurouter/wakurouter/store"
)

// triesAfterDamage is how often a read may meet damage for which no table is then found. The first time,
// a compaction may just have replaced the table: that reads no filter, so damage there does not stop it.
const triesAfterDamage = 2

// shard is a store.Shard.
type shard struct {
	dir     string
	options Options
	cache   *pebble.Cache
	tables  *pebble.FileCache
	log     *slog.Logger

	// inUse is shared by every call, and held alone to replace the engine.
	inUse  sync.RWMutex
	engine *engine
	// absent says why engine is nil.
	absent error

	// writing is held from the reads that decide a batch until it is committed.
	writing sync.Mutex
	totals  atomic.Pointer[totals]
	// oldest is at most the time of every entry. Scans start there rather than
	// wade through the deletion marks of trimmed entries.
	oldest atomic.Int64

	// garbage is the weight trimmed since the last reclaim, which littered wakes.
	garbage  atomic.Int64
	littered chan struct{}

	diskBytes atomic.Int64
	behind    atomic.Bool

	// alarm says that a read has failed, and healing is held to find out why and mend it.
	alarm   chan struct{}
	healing sync.Mutex
	// damaged says that a repair is due.
	damaged atomic.Bool
}

// open mends some tables and any others that it finds damaged, and opens the engine.
// Nothing else may be using the shard.
func (s *shard) open(damaged []tableFile) error {
	for {
		e, err := s.openEngine(s.mend(damaged))
		if err != nil {
			return err
		}
		if damaged, err = s.start(e); len(damaged) == 0 {
			return err
		}
	}
}

// start puts an engine to use. Or else it closes it, and returns the tables to mend first.
func (s *shard) start(e *engine) (damaged []tableFile, err error) {
	if _, missing := e.tableFiles(); missing != nil && !e.frozen {
		err = e.Close()
		files, listErr := listTables(s.options.FS, s.dir)
		return s.damagedAmong(s.options.FS, files, nil), errors.Join(missing, err, listErr)
	}
	if damaged = s.damagedTables(e); len(damaged) > 0 {
		return damaged, e.Close()
	}
	for range triesAfterDamage {
		if err = s.load(e); err == nil {
			s.engine = e
			return nil, nil
		}
		if !e.notice(err) {
			break
		}
		if damaged = s.damagedTables(e); len(damaged) > 0 {
			break
		}
	}
	if len(damaged) == 0 {
		err = s.explain(err)
	}
	return damaged, errors.Join(err, e.fuse.err(), e.Close())
}

// load reads what the shard keeps in memory.
func (s *shard) load(e *engine) error {
	if err := s.reconcile(e); err != nil {
		return err
	}
	var held totals
	value, closer, err := e.Get([]byte{tableTotals})
	if err == nil {
		held, err = decodeTotals(value)
		err = errors.Join(err, closer.Close())
	}
	if err != nil && !errors.Is(err, pebble.ErrNotFound) && !e.frozen { // which writes nothing, and needs no totals
		return err
	}
	s.totals.Store(&held)
	s.oldest.Store(0)
	if _, err := s.oldestHeads(e, 1); err != nil && !e.notice(err) {
		s.log.Warn("reading the oldest entry", "error", s.explain(err)) // the rest may still be of use
	}
	s.measure(e)
	s.garbage.Store(0)
	s.addGarbage(max(0, s.diskBytes.Load()-held.weight)) // a reclaim may have been cut short
	return nil
}

func (s *shard) close() error {
	s.inUse.Lock()
	defer s.inUse.Unlock()
	e := s.engine
	s.engine, s.absent = nil, errClosed
	if e == nil {
		return nil
	}
	return e.Close()
}

// use lends the engine to a function, which is called again if it meets damage that is then mended.
func (s *shard) use(ctx context.Context, call func(*engine) error) error {
	for tries := triesAfterDamage; ; {
		e, err := s.try(ctx, call)
		if err == nil || e == nil {
			return err
		}
		if mendable := errors.Is(err, errRetired) || e.notice(err); !mendable {
			return s.explain(err)
		}
		if s.heal(e) {
			continue
		}
		if tries--; tries == 0 {
			return s.explain(err)
		}
	}
}

// try also returns the engine that it lent, if it did.
func (s *shard) try(ctx context.Context, call func(*engine) error) (*engine, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	s.inUse.RLock()
	defer s.inUse.RUnlock()
	if s.engine == nil {
		return nil, s.absent
	}
	return s.engine, call(s.engine)
}

// explain marks an error of a read as damage, if that is its cause.
func (s *shard) explain(err error) error {
	if pebble.IsCorruptionError(err) {
		err = fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	if errors.Is(err, ErrDamaged) {
		s.damaged.Store(true)
	}
	return err
}

// view lends a function one consistent view of the shard.
func (s *shard) view(ctx context.Context, call func(*reader) error) error {
	return s.use(ctx, func(e *engine) error { return e.view(call) })
}

// write lends the engine to one writer at a time, unless its fuse has blown.
func (s *shard) write(ctx context.Context, call func(*engine) error) error {
	return s.use(ctx, func(e *engine) error {
		if err := s.keepPace(ctx, e); err != nil {
			return err
		}
		s.writing.Lock()
		defer s.writing.Unlock()
		if err := e.fuse.err(); err != nil {
			return err
		}
		return call(e)
	})
}

// Usage implements store.Shard.
func (s *shard) Usage(ctx context.Context) (store.Usage, error) {
	err := s.health(ctx)
	return store.Usage{Messages: s.totals.Load().entries, Bytes: s.diskBytes.Load()}, err
}
