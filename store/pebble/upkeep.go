package pebble

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/dustin/go-humanize"
)

const (
	watchInterval = time.Second
	// maxReopenDelay spaces out reopenings while the disk fails again each time.
	maxReopenDelay = 30 * time.Second
	probeFile      = ".probe"
	probeSize      = 64 << 10

	// maxBacklog is how many layers of fresh tables may wait for compaction.
	// Every read looks into each.
	maxBacklog = 16
)

// health returns why the shard cannot take writes, if it cannot.
func (s *shard) health(ctx context.Context) error {
	return s.use(ctx, func(e *engine) error { return cmp.Or(e.fuse.err(), s.checkSpace()) })
}

// checkSpace passes a file system that cannot tell, and leaves it to the fuse.
func (s *shard) checkSpace() error {
	usage, err := s.options.FS.GetDiskUsage(s.dir)
	if reserve := uint64(max(0, s.options.MinFreeBytes)); err == nil && usage.AvailBytes < reserve {
		return fmt.Errorf("%w: %s is free, and history leaves %s unused", ErrDiskFull, humanize.IBytes(usage.AvailBytes), humanize.IBytes(reserve))
	}
	return nil
}

func (s *shard) measure(e *engine) {
	metrics := e.Metrics()
	s.diskBytes.Store(int64(metrics.DiskSpaceUsage()))
	s.behind.Store(metrics.Levels[0].Sublevels > maxBacklog)
}

// keepPace holds a writer back while compactions are behind.
func (s *shard) keepPace(ctx context.Context, e *engine) error {
	for s.behind.Load() {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-e.working.Done():
			return context.Cause(e.working)
		case <-time.After(10 * time.Millisecond):
			s.measure(e)
		}
	}
	return nil
}

// watch measures the shard, and reopens it once a fault of the disk has passed.
func (s *shard) watch(ctx context.Context) {
	var reopenAt time.Time
	delay := watchInterval
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(watchInterval):
		}
		_, fault := s.try(context.WithoutCancel(ctx), func(e *engine) error { s.measure(e); return e.fuse.err() })
		switch {
		case time.Now().Before(reopenAt):
		case fault == nil:
			delay = watchInterval
		case !errors.Is(fault, ErrDamaged) && s.probe() == nil:
			s.reopen(nil)
			reopenAt, delay = time.Now().Add(delay), min(2*delay, maxReopenDelay)
		}
	}
}

// probe tries the disk, so that reads are not interrupted for a hopeless reopening.
func (s *shard) probe() error {
	name := s.options.FS.PathJoin(s.dir, probeFile)
	return errors.Join(writeFile(s.options.FS, name, make([]byte, probeSize)), s.options.FS.Remove(name))
}

// reopen recovers from the files, as after a crash, once it has mended any that are damaged.
func (s *shard) reopen(damaged []tableFile) {
	s.inUse.Lock()
	defer s.inUse.Unlock()
	if errors.Is(s.absent, errClosed) {
		return
	}
	if s.engine != nil {
		if err := s.engine.Close(); err != nil {
			s.log.Warn("closing history after a fault", "error", err)
		}
		s.engine = nil
	}
	if s.absent = s.open(damaged); s.absent == nil {
		s.log.Info("reopened a store shard after a fault of the disk")
	}
}
