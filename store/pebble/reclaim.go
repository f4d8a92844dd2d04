package pebble

import (
	"bytes"
	"context"
	"slices"
	"sync"

	"github.com/cockroachdb/pebble/v2"
)

const (
	// Trimmed entries are compacted away once they weigh minGarbage, and a
	// tenth of those that are left.
	minGarbage     = 64 << 10
	garbageDivisor = 10
	// sliceBytes is about how much of the indexes is rewritten at once, and so is
	// on disk twice.
	sliceBytes = 32 << 20
)

// addGarbage notes the weight of entries that are gone but still take disk.
func (s *shard) addGarbage(weight int64) {
	if s.garbage.Add(weight) >= max(minGarbage, s.totals.Load().weight/garbageDivisor) {
		signal(s.littered)
	}
}

// reclaim gives the disk of trimmed entries back, in turn with the other shards.
// Pebble would get to it too, but only under further writes, and with no bound.
func (s *shard) reclaim(ctx context.Context, turn *sync.Mutex) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.littered:
		}
		turn.Lock()
		garbage := s.garbage.Load()
		err := s.use(ctx, func(e *engine) error { return e.compact(ctx, s.oldest.Load()) })
		turn.Unlock()
		if err != nil {
			s.log.Debug("reclaiming disk", "error", err)
			continue
		}
		select {
		case <-s.littered: // it counted what has just been reclaimed
		default:
		}
		s.addGarbage(-garbage)
	}
}

// compact rewrites the bodies and heads up to a time, and all the indexes.
func (e *engine) compact(ctx context.Context, until int64) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(e.working, cancel)()

	last := refOf(until, bytes.Repeat([]byte{0xff}, shortSize))
	for _, table := range []byte{tableBodies, tableHeads} {
		if err := e.Compact(ctx, []byte{table}, last.key(nil, table), true); err != nil {
			return err
		}
	}
	cuts, err := e.indexCuts()
	for i := 1; err == nil && i < len(cuts); i++ {
		err = e.Compact(ctx, cuts[i-1], cuts[i], true)
	}
	return err
}

// indexCuts returns the keys that divide the indexes into slices, ends included.
func (e *engine) indexCuts() ([][]byte, error) {
	start, end := []byte{tableHashes}, []byte{tablesEnd}
	levels, err := e.SSTables(pebble.WithKeyRangeFilter(start, end))
	if err != nil {
		return nil, err
	}
	cuts, size := [][]byte{start}, uint64(0)
	for _, file := range levels[len(levels)-1] {
		if size >= sliceBytes {
			cuts, size = append(cuts, slices.Clone(file.Smallest.UserKey)), 0
		}
		size += file.Size
	}
	return append(cuts, end), nil
}
