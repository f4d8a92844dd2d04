package pebble_test

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/internal/storetest"
	"github.com/wakurouter/wakurouter/store/pebble"
)

func TestBackupUnderLoadHoldsAllThatWasKept(t *testing.T) {
	t.Parallel()
	const batch, kept = 20, 600
	dir := t.TempDir()
	backend := open(t, dir, small(nil, 2))
	must(t, backend.SetNote(t.Context(), "bounds", []byte("kept")))
	var appended atomic.Int64
	var done atomic.Bool
	var load sync.WaitGroup
	load.Go(func() {
		for next := 0; !done.Load(); next += batch {
			storetest.Append(t, backend, chat(next, batch, 4<<10))
			appended.Store(int64(next + batch))
			if _, err := backend.Trim(t.Context(), store.Retention{Messages: kept}, at(0)); err != nil {
				t.Error(err)
			}
		}
	})
	defer load.Wait()
	defer done.Store(true)
	for round := 0; round < 10 || appended.Load() < 3*kept && !t.Failed(); round++ {
		dest, before := filepath.Join(t.TempDir(), "copy"), appended.Load()
		if damaged, err := pebble.Backup(t.Context(), dir, dest); err != nil || damaged != nil {
			t.Fatalf("the backup gave %q, %v", damaged, err)
		}
		after := appended.Load()
		restored := open(t, dest, small(nil, 2))
		times := map[int64]bool{}
		for _, entry := range storetest.Contents(t, restored) {
			times[entry.Time()] = true
		}
		for i := max(0, after-kept); i < before; i++ {
			if !times[at(int(i)).UnixNano()] {
				t.Fatalf("entry %d is missing from a backup made between %d and %d", i, before, after)
			}
		}
		checkSurvivors(t, restored, nil)
		expectNote(t, restored, "bounds", "kept")
		closeBackend(t, restored)
	}
}

func TestBackupNamesDamageAndSharesNone(t *testing.T) {
	t.Parallel()
	dir, entries := closedArchive(t)
	sound, unsound := filepath.Join(t.TempDir(), "copy"), filepath.Join(t.TempDir(), "copy")
	_, err := pebble.Backup(t.Context(), dir, sound)
	must(t, err)
	name, data := largest(t, dir, "*.sst")
	must(t, flipBit(name, data))
	must(t, os.RemoveAll(filepath.Join(dir, "shard-1")))
	must(t, os.Mkdir(filepath.Join(dir, "shard-1"), 0o700))
	if damaged, err := pebble.Backup(t.Context(), dir, unsound); err != nil || !slices.Equal(damaged, []string{name}) {
		t.Fatalf("the backup gave %q, %v, want damage to %s", damaged, err, name)
	}
	checkSurvivors(t, open(t, sound, pebble.Options{}), entries)
}

func TestBackupOfADamagedManifestFails(t *testing.T) {
	t.Parallel()
	dir, _ := closedArchive(t)
	name, data := largest(t, dir, "MANIFEST-*")
	must(t, os.Truncate(name, int64(len(data)/2)))
	if _, err := pebble.Backup(t.Context(), dir, filepath.Join(t.TempDir(), "copy")); !errors.Is(err, pebble.ErrDamaged) {
		t.Fatalf("got %v, want damage", err)
	}
}
