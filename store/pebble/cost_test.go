package pebble_test

import (
	"math"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/internal/storetest"
	"github.com/wakurouter/wakurouter/store/pebble"
)

// coldScan returns how many reads of the disk a scan makes with nothing cached,
// and checks its answer.
func coldScan(t *testing.T, disk vfs.FS, entries []*messages.Entry, scan store.Scan) int64 {
	t.Helper()
	var reads atomic.Int64
	backend := open(t, memDir, pebble.Options{FS: intercept(disk, func(op errorfs.Op) error {
		if op.Kind == errorfs.OpFileReadAt {
			reads.Add(1)
		}
		return nil
	})})
	defer closeBackend(t, backend)
	before := reads.Load()
	matches, err := backend.Shards()[0].Scan(t.Context(), scan)
	cost := reads.Load() - before
	must(t, err)
	want := storetest.Expected(entries, scan)
	if len(want) == 0 || !slices.EqualFunc(matches, want, func(m store.Match, k store.Key) bool { return m.Key == k }) {
		t.Fatalf("scan %+v: %d matches are not the %d wanted", scan, len(matches), len(want))
	}
	return cost
}

// oneTable returns a disk on which the entries have been flushed together, so
// that no compaction adds to the reads.
func oneTable(t *testing.T, entries []*messages.Entry) vfs.FS {
	disk := vfs.NewMem()
	backend := open(t, memDir, pebble.Options{FS: disk, Shards: 1})
	storetest.Append(t, backend, entries)
	closeBackend(t, backend)
	closeBackend(t, open(t, memDir, pebble.Options{FS: disk}))
	return disk
}

func TestPageWithinEqualTimestampsIsNoScan(t *testing.T) {
	t.Parallel()
	entries := make([]*messages.Entry, 6000)
	for i := range entries {
		m := &messages.WakuMessage{Payload: noise(i, 8), ContentTopic: room(0), Timestamp: at(0).UnixNano()}
		entries[i] = messages.NewEntry(messages.DefaultPubsubTopic, m, at(0).UnixNano())
	}
	disk := oneTable(t, entries)
	for order := range messages.Order(len(messages.Order_name)) {
		key := store.KeyOf(entries[0], order)
		all := store.Scan{End: math.MaxInt64, Order: order, Limit: len(entries)}
		page, cursor := all, all
		page.After, page.Limit = &key, 5
		if cursor.Hashes = []messages.Hash{key.Hash}; order != messages.Order_ORDER_TIME_HASH {
			cursor.Hashes, cursor.Digest = nil, &key.Digest
		}
		whole := coldScan(t, disk, entries, all)
		for _, scan := range []store.Scan{page, cursor} {
			if cost := coldScan(t, disk, entries, scan); cost > whole/5 {
				t.Errorf("%+v made %d reads, and a whole scan %d", scan, cost, whole)
			}
		}
	}
}

func TestBloomOverALongRange(t *testing.T) {
	t.Parallel()
	const size = 10_500 // enough for both ways of reading a bloom to take several turns
	entries := make([]*messages.Entry, size)
	for i := range entries {
		entries[i] = mailEntry(i, size)
	}
	disk, random := oneTable(t, entries), rand.New(rand.NewPCG(1, 1))
	whole := coldScan(t, disk, entries, storetest.Everything()[1])
	for round := range 24 {
		scan := storetest.Everything()[1]
		scan.Bloom, scan.Forward, scan.Limit = make([]byte, messages.BloomSize), round%2 == 0, []int{3, 30, 1001}[round%3]
		topics := []int{1, 4, 16, 64}[round/6]
		for range topics {
			topic, _ := messages.ParseMailContentTopic(entries[random.IntN(size)].GetMessage().GetContentTopic())
			storetest.AddToBloom(scan.Bloom, topic)
		}
		// Reading payloads would cost more than twice the whole index.
		if cost := coldScan(t, disk, entries, scan); cost > 2*whole || topics == 1 && cost > whole/3 {
			t.Errorf("a bloom of %d topics made %d reads, and the whole index %d", topics, cost, whole)
		}
	}
}
