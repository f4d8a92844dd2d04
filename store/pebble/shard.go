package pebble

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"

	"github.com/wakurouter/wakurouter/store"
)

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
}

// open opens the engine. Nothing else may be using the shard.
func (s *shard) open() error {
	e, err := s.openEngine()
	if err != nil {
		return err
	}
	var held totals
	value, closer, err := e.Get([]byte{tableTotals})
	if err == nil {
		held, err = decodeTotals(value)
		err = errors.Join(err, closer.Close())
	}
	if err != nil && !errors.Is(err, pebble.ErrNotFound) {
		return errors.Join(e.explain(err), e.Close())
	}
	s.engine = e
	s.totals.Store(&held)
	s.oldest.Store(0)
	if _, err := s.oldestHeads(e, 1); err != nil {
		s.log.Warn("reading the oldest entry", "error", e.explain(err)) // the rest may still be of use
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

// use lends the engine to a function.
func (s *shard) use(ctx context.Context, call func(*engine) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	s.inUse.RLock()
	defer s.inUse.RUnlock()
	if s.engine == nil {
		return s.absent
	}
	if err := call(s.engine); err != nil {
		return s.engine.explain(err)
	}
	return nil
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
