package pebble_test

import (
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/internal/storetest"
	"github.com/wakurouter/wakurouter/store/pebble"
)

func TestOlderCountsFewAndEstimatesMany(t *testing.T) {
	t.Parallel()
	backend := open(t, "", pebble.Options{Shards: 1})
	expect := func(before time.Time, want, slack int64) {
		t.Helper()
		if got, err := backend.Older(t.Context(), before); err != nil || got < want-slack || got > want+slack {
			t.Fatalf("%d entries are older than %v, want %d: %v", got, before, want, err)
		}
	}
	expect(at(50), 0, 0)
	storetest.Append(t, backend, chat(0, 100, 1))
	expect(time.Time{}, 0, 0)
	expect(at(0), 0, 0)
	expect(at(11), 11, 0)
	expect(at(0).AddDate(1000, 0, 0), 100, 0)

	storetest.Append(t, backend, chat(100, 29_900, 1))
	expect(at(20_000), 20_000, 600)
	expect(at(30_000), 30_000, 0)
}

func TestTrimFarAheadDoesNotHarmLaterAppends(t *testing.T) {
	t.Parallel()
	dir, month := t.TempDir(), store.Retention{Age: 30 * 24 * time.Hour}
	backend, entries := open(t, dir, small(nil, 2)), chat(0, 200, 1<<10)
	storetest.Append(t, backend, entries[50:150])
	if removed, err := backend.Trim(t.Context(), month, at(0).AddDate(0, 0, 42)); removed != 100 || err != nil {
		t.Fatalf("removed %d entries: %v", removed, err)
	}
	storetest.Append(t, backend, entries)
	if removed, err := backend.Trim(t.Context(), month, at(200)); removed != 0 || err != nil {
		t.Fatalf("removed %d entries once the clock was right: %v", removed, err)
	}
	checkSurvivors(t, backend, entries)
	closeBackend(t, backend)
	checkSurvivors(t, open(t, dir, small(nil, 2)), entries)
}
