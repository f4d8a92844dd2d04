package pebble_test

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/internal/storetest"
)

func TestRepeatsAreKnownBeforeDuringAndAfterAFlush(t *testing.T) {
	t.Parallel()
	backend, random := open(t, memDir, small(vfs.NewMem(), 1)), rand.New(rand.NewPCG(1, 1))
	wantAdded := func(entries []*messages.Entry, want int) {
		t.Helper()
		if added, err := backend.Shards()[0].Append(t.Context(), entries); added != want || err != nil {
			t.Fatalf("added %d entries, not %d: %v", added, want, err)
		}
	}
	var all []*messages.Entry
	for round := range 240 {
		count := 3
		if round%80 == 50 {
			count = 40 // too large for a memtable
		}
		entries := chat(len(all), count, 8<<10)
		wantAdded(entries, count)
		all = append(all, entries...)
		for _, back := range []int{0, random.IntN(min(len(all), 50)), random.IntN(len(all))} {
			wantAdded([]*messages.Entry{all[len(all)-1-back]}, 0)
		}
	}

	// The tables still have what a trim has just taken.
	trimmed, err := backend.Trim(t.Context(), store.Retention{Messages: int64(len(all) - 10)}, at(len(all)))
	if err != nil || trimmed == 0 {
		t.Fatalf("trimmed %d entries: %v", trimmed, err)
	}
	wantAdded(slices.Clone(all[:trimmed]), int(trimmed))
	wantAdded(all[:1], 0)
	if count := storetest.Usage(t, backend).Messages; count != int64(len(all)) {
		t.Errorf("usage counts %d of %d entries", count, len(all))
	}
}
