package pebble_test

import (
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	engine "github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/internal/storetest"
	"github.com/wakurouter/wakurouter/store/pebble"
)

func TestRetentionGivesDiskBackUnderLoad(t *testing.T) {
	t.Parallel()
	const size, batch, rounds, limit = 8 << 10, 50, 60, 4 << 20
	const kept = 400 // about as many as fit
	for name, retention := range map[string]store.Retention{
		"age":   {Age: kept * time.Millisecond},
		"count": {Messages: kept},
		"size":  {Bytes: limit},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dir := t.TempDir()
			backend := open(t, dir, small(nil, 2))
			withinLimit := func() error {
				if used := diskBytes(t, dir); used > limit {
					return fmt.Errorf("the folder takes %d bytes, and the limit is %d", used, limit)
				}
				return nil
			}
			for round := range rounds {
				storetest.Append(t, backend, chat(round*batch, batch, size))
				_, err := backend.Trim(t.Context(), retention, at((round+1)*batch))
				must(t, err)
				if round%20 == 19 {
					eventually(t, withinLimit)
					if held := len(storetest.Contents(t, backend)); held < kept {
						t.Fatalf("only %d entries are left", held)
					}
				}
			}
			eventually(t, func() error {
				if reported, used := storetest.Usage(t, backend).Bytes, diskBytes(t, dir); reported < used*8/10 || reported > used*12/10 {
					return fmt.Errorf("usage reports %d bytes of %d", reported, used)
				}
				return nil
			})
		})
	}
}

type quiet struct{ engine.Logger }

func (quiet) Infof(string, ...any) {}

func TestTrimLeavesNoRows(t *testing.T) {
	dir := t.TempDir()
	backend := open(t, dir, small(nil, 1))
	storetest.Append(t, backend, storetest.NewGenerator(1).Entries(1000))
	removed, err := backend.Trim(t.Context(), store.Retention{Age: time.Hour}, at(0).Add(3*time.Hour))
	if removed != 1000 || err != nil {
		t.Fatalf("removed %d entries: %v", removed, err)
	}
	closeBackend(t, backend)
	expectNoRows(t, vfs.Default, filepath.Join(dir, "shard-0"))
}

func TestOldEntryAppendedAfterATrimIsFound(t *testing.T) {
	backend, entries := open(t, "", pebble.Options{Shards: 1}), chat(0, 10, 10)
	storetest.Append(t, backend, entries[5:])
	_, err := backend.Trim(t.Context(), store.Retention{Age: time.Hour}, at(0))
	must(t, err)
	storetest.Append(t, backend, entries[:5])
	checkSurvivors(t, backend, entries)
}

// BenchmarkRetentionUnderLoad appends without pause to an archive that is at its
// size limit, and reads pages meanwhile. An operation is a batch of 32 KiB.
func BenchmarkRetentionUnderLoad(b *testing.B) {
	const batch, limit = 32, 256 << 20
	dir := b.TempDir()
	backend := open(b, dir, pebble.Options{})
	next := limit / 1500
	for first := 0; first < next; first += 1000 {
		storetest.Append(b, backend, chat(first, min(1000, next-first), 1<<10))
	}

	ctx, stop := context.WithCancel(b.Context())
	var trimmer sync.WaitGroup
	var peak int64
	trimmer.Go(func() {
		for tick := time.Tick(100 * time.Millisecond); ctx.Err() == nil; <-tick {
			if _, err := backend.Trim(b.Context(), store.Retention{Bytes: limit}, at(0)); err != nil {
				b.Error(err)
			}
			peak = max(peak, diskBytes(b, dir))
		}
	})
	var appends, pages []time.Duration
	for ; b.Loop(); next += batch {
		entries, start := chat(next, batch, 1<<10), time.Now()
		storetest.Append(b, backend, entries)
		appends, start = append(appends, time.Since(start)), time.Now()
		_, err := store.ReadPage(ctx, backend, &messages.Query{ContentTopics: []string{room(next % 500)}, Forward: len(pages)%2 == 0})
		must(b, err)
		pages = append(pages, time.Since(start))
	}
	stop()
	trimmer.Wait()
	b.ReportMetric(float64(peak)/limit, "peak/limit")
	for name, times := range map[string][]time.Duration{"append": appends, "page": pages} {
		b.ReportMetric(median(times), name+"-median-µs")
		b.ReportMetric(float64(slices.Max(times).Microseconds()), name+"-worst-µs")
	}
}
