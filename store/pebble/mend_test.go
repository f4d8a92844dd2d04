package pebble_test

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/internal/storetest"
	"github.com/wakurouter/wakurouter/store/pebble"
)

// unreadable returns those of the entries whose query fails for damage. Each other must be answered.
func unreadable(t *testing.T, backend store.Backend, entries []*messages.Entry) (failed []*messages.Entry) {
	t.Helper()
	for _, entry := range entries {
		shard, scan := backend.Shards()[0], storetest.Everything()[0]
		scan.PubsubTopic, scan.Hashes = entry.GetPubsubTopic(), []messages.Hash{messages.Hash(entry.GetHash())}
		var loaded []*messages.Entry
		matches, err := shard.Scan(t.Context(), scan)
		if err == nil {
			loaded, err = shard.Load(t.Context(), matches)
		}
		if errors.Is(err, pebble.ErrDamaged) {
			failed = append(failed, entry)
		} else if err != nil || len(loaded) != 1 || loaded[0] == nil {
			t.Fatalf("an entry is read as %v, %v", loaded, err)
		}
	}
	return failed
}

func TestDamageStopsNeitherWritesNorRetention(t *testing.T) {
	t.Parallel()
	pristine, _ := closedArchive(t)
	tables, _ := filepath.Glob(filepath.Join(pristine, "shard-0", "*.sst"))
	if len(tables) < 3 {
		t.Fatalf("want tables of bodies, heads and indexes, and have %q", tables)
	}
	for _, table := range tables {
		t.Run(filepath.Base(table), func(t *testing.T) {
			dir := t.TempDir()
			must(t, os.CopyFS(dir, os.DirFS(pristine)))
			must(t, flipBit(largest(t, dir, filepath.Base(table))))
			for run := range 2 {
				// Each run flushes some twenty times, which is more than may wait for compaction.
				backend := open(t, dir, small(nil, 2))
				var newest []*messages.Entry
				for round := range 20 {
					newest = chat(1000*(1+run)+30*round, 30, 16<<10)
					storetest.Append(t, backend, newest)
					_, err := backend.Trim(t.Context(), store.Retention{Messages: 30}, at(0))
					must(t, err)
				}
				storetest.Check(t, backend, newest, storetest.NewGenerator(1), 10)
				eventually(t, func() error {
					if used := diskBytes(t, dir); used > 3<<20 {
						return fmt.Errorf("half a megabyte of entries takes %d bytes", used)
					}
					return nil
				})
				closeBackend(t, backend)
			}
		})
	}
}

func TestLostMessageFailsItsQueriesUntilItIsStoredAgain(t *testing.T) {
	t.Parallel()
	a := newUsedArchive(t)
	victim, path, offset := a.find(t)
	a.flip(t, path, offset, 0)
	var failed []*messages.Entry
	for range 2 {
		backend := open(t, memDir, small(a.MemFS, 1))
		if failed = unreadable(t, backend, a.entries); !slices.Contains(failed, victim) || len(failed) > 60 {
			t.Fatalf("%d of %d entries fail, want those of the damaged block", len(failed), len(a.entries))
		}
		if w := backend.Warnings(); len(w) != 1 || w[0].GetKind() != "history_damaged" || !strings.Contains(w[0].GetText(), "wakurouter repair") {
			t.Fatalf("the warnings are %v", w)
		}
		closeBackend(t, backend)
	}
	backend := open(t, memDir, small(a.MemFS, 1))
	if added := storetest.Append(t, backend, a.entries); added != len(failed) {
		t.Fatalf("%d entries were new, want the %d that were lost", added, len(failed))
	}
	checkSurvivors(t, backend, a.entries)
}

func TestBadSectorCostsOnlyItsBlocks(t *testing.T) {
	t.Parallel()
	a := newUsedArchive(t)
	victim, path, offset := a.find(t)
	var replaced atomic.Bool
	backend := open(t, memDir, small(intercept(a.MemFS, func(op errorfs.Op) error {
		switch near := op.Offset <= int64(offset) && int64(offset) < op.Offset+4200; {
		case op.Kind == errorfs.OpRename && strings.HasSuffix(op.Path, ".mended"):
			replaced.Store(true)
		case op.Kind == errorfs.OpFileReadAt && op.Path == path && near && !replaced.Load():
			return &fs.PathError{Op: "read", Path: path, Err: syscall.EIO}
		}
		return nil
	}), 1))
	if failed := unreadable(t, backend, a.entries); !slices.Contains(failed, victim) || len(failed) > 120 {
		t.Fatalf("%d of %d entries fail, want those of the bad sector", len(failed), len(a.entries))
	}
	storetest.Append(t, backend, chat(0, 10, 10))
}

func TestTableCutShortUnderARunningShard(t *testing.T) {
	t.Parallel()
	dir, entries := closedArchive(t)
	backend := open(t, dir, pebble.Options{})
	closeBackend(t, backend)
	backend, entries = open(t, dir, pebble.Options{}), storetest.Split(entries, 2)[0]
	unreadable(t, backend, []*messages.Entry{entries[0], entries[len(entries)-1]}) // which opens the tables
	name, data := largest(t, dir, "*.sst")
	must(t, os.Truncate(name, int64(len(data)/2)))
	if failed := unreadable(t, backend, entries); len(failed) == 0 || len(failed) > len(entries)*6/10 {
		t.Fatalf("%d of %d entries fail, want those of half a table", len(failed), len(entries))
	}
	storetest.Append(t, backend, chat(200, 10, 10))
}

func TestDamageOnAFullDiskIsMendedWhenThereIsRoom(t *testing.T) {
	t.Parallel()
	a := newUsedArchive(t)
	_, path, _ := a.find(t)
	data := a.read(t, path)
	a.write(t, path, data[:len(data)-1])
	var freed atomic.Bool
	backend := open(t, memDir, small(intercept(a.MemFS, func(op errorfs.Op) error {
		if op.Kind == errorfs.OpFileWrite && !freed.Load() {
			return syscall.ENOSPC
		}
		return nil
	}), 1))
	if _, err := backend.Shards()[0].Usage(t.Context()); !errors.Is(err, pebble.ErrDiskFull) || len(unreadable(t, backend, a.entries)) == 0 {
		t.Fatalf("the state is %v, and some entries must fail", err)
	}
	freed.Store(true)

	eventually(t, func() error { _, err := backend.Shards()[0].Usage(t.Context()); return err })
	checkSurvivors(t, backend, a.entries)
}

func TestSizeBoundBeyondTheDiskIsAWarning(t *testing.T) {
	disk := &meteredDisk{FS: newUsedArchive(t).MemFS}
	disk.free.Store(pebble.DefaultMinFreeBytes + 1e9)
	backend := open(t, memDir, small(disk, 1))
	for _, test := range []struct {
		bound    int64
		warnings int
	}{{1.1e9, 1}, {1e9, 0}, {0, 0}} {
		_, err := backend.Trim(t.Context(), store.Retention{Bytes: test.bound}, at(0))
		if w := backend.Warnings(); err != nil || len(w) != test.warnings {
			t.Fatalf("a bound of %d gives %v, %v", test.bound, w, err)
		}
	}
}

func TestBitsFlipUnderLoad(t *testing.T) {
	t.Parallel()
	const batch, rounds, kept = 100, 60, 3000
	dir, random := t.TempDir(), rand.New(rand.NewPCG(2, 2))
	backend := open(t, dir, small(nil, 1))
	var done atomic.Bool
	var reader sync.WaitGroup
	reader.Go(func() {
		for i := 0; !done.Load(); i++ {
			query := &messages.Query{ContentTopics: []string{room(i % 500)}, Forward: i%2 == 0}
			if _, err := store.ReadPage(t.Context(), backend, query); err != nil && !errors.Is(err, pebble.ErrDamaged) {
				t.Errorf("a query failed: %v", err)
			}
			time.Sleep(time.Millisecond)
		}
	})
	stop := func() { done.Store(true); reader.Wait() }
	defer stop()
	var entries []*messages.Entry
	for round := range rounds {
		entries = append(entries, chat(round*batch, batch, 500)...)
		storetest.Append(t, backend, entries[round*batch:])
		_, err := backend.Trim(t.Context(), store.Retention{Age: kept * time.Millisecond}, at(len(entries)))
		must(t, err)
		if tables, _ := filepath.Glob(filepath.Join(dir, "shard-0", "*.sst")); len(tables) > 0 && round%4 == 0 {
			flipInPlace(tables[random.IntN(len(tables))], random)
		}
	}
	stop()
	closeBackend(t, backend)

	repaired, err := pebble.Repair(t.Context(), dir, pebble.Options{}, nil)
	if err != nil || len(repaired.Shards) != 1 {
		t.Fatalf("the repair gave %+v, %v", repaired, err)
	}
	backend = open(t, dir, small(nil, 1))
	survivors, lost := sortOut(entries[len(entries)-kept:], storetest.Contents(t, backend))
	if repaired.Shards[0].Messages < int64(len(lost)) {
		t.Fatalf("%d entries are lost, and the report is %+v", len(lost), repaired)
	}
	checkSurvivors(t, backend, survivors)
}

// flipInPlace does nothing to a file that has just been made or deleted.
func flipInPlace(path string, random *rand.Rand) {
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return
	}
	defer file.Close()
	if data, _ := io.ReadAll(file); len(data) > 0 {
		offset := random.IntN(len(data))
		_, _ = file.WriteAt([]byte{data[offset] ^ 1}, int64(offset))
	}
}
