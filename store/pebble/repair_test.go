package pebble_test

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	engine "github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/internal/storetest"
	"github.com/wakurouter/wakurouter/store/pebble"
)

// repair fails unless the archive is sound afterwards and the report is true. It returns what is lost.
func (a usedArchive) repair(t *testing.T) (lost []*messages.Entry) {
	t.Helper()
	repaired, err := pebble.Repair(t.Context(), memDir, small(a.MemFS, 1), nil)
	if err != nil || len(repaired.Shards) != 1 {
		t.Fatalf("the repair gave %+v, %v", repaired, err)
	}
	if again, err := pebble.Repair(t.Context(), memDir, small(a.MemFS, 1), nil); err != nil || again.Shards != nil {
		t.Fatalf("a second repair gave %+v, %v", again, err)
	}
	backend, report := open(t, memDir, small(a.MemFS, 1)), repaired.Shards[0]
	held := storetest.Contents(t, backend)
	kept, lost := sortOut(a.asHeld(held), held)
	if report.Kept != int64(len(held)) || !report.Uncounted && (report.Messages != int64(len(lost)) || len(kept) != len(held)) {
		t.Fatalf("%d entries are held, %d kept and %d lost, and the report is %+v", len(held), len(kept), len(lost), report)
	}
	if byTime := func(a, b *messages.Entry) int { return cmp.Compare(a.Time(), b.Time()) }; len(lost) > 0 && !report.Uncounted {
		if from, to := slices.MinFunc(lost, byTime).Time(), slices.MaxFunc(lost, byTime).Time(); report.From.UnixNano() != from || report.To.UnixNano() != to {
			t.Fatalf("lost from %d to %d, and the report is %+v", from, to, report)
		}
	}
	if !report.Uncounted {
		storetest.Check(t, backend, kept, storetest.NewGenerator(1), min(len(kept), 10))
	}
	checkSurvivors(t, backend, kept)
	expectNote(t, backend, "bounds", "kept")
	if warnings := backend.Warnings(); warnings != nil {
		t.Fatalf("a repaired archive warns of %v", warnings)
	}
	_, err = backend.Trim(t.Context(), store.Retention{Age: time.Hour}, at(0).AddDate(1, 0, 0))
	must(t, err)
	closeBackend(t, backend)
	expectNoRows(t, a.MemFS, memShard)
	return lost
}

// expectNoRows fails unless a closed shard holds only its totals, and those are zero.
func expectNoRows(t *testing.T, disk vfs.FS, dir string) {
	t.Helper()
	db, err := engine.Open(dir, &engine.Options{FS: disk, ReadOnly: true, Logger: quiet{}, DisableConsistencyCheck: true})
	must(t, err)
	defer db.Close()
	rows, err := db.NewIter(nil)
	must(t, err)
	defer rows.Close()
	if !rows.Last() || string(rows.Value()) != string(make([]byte, 16)) {
		t.Fatal("the totals are not back to zero")
	}
	if rows.Prev() {
		t.Fatalf("row %x is left", rows.Key())
	}
}

// serve uses a damaged archive, and returns the entries that it fails to read.
func (a *usedArchive) serve(t *testing.T) []*messages.Entry {
	backend, more := open(t, memDir, small(a.MemFS, 1)), chat(0, 5, 10)
	storetest.Append(t, backend, more)
	a.entries = slices.Concat(a.entries, more)
	failed := unreadable(t, backend, a.entries)
	if len(failed) == 0 {
		storetest.Check(t, backend, a.asHeld(storetest.Contents(t, backend)), storetest.NewGenerator(1), 10)
	}
	closeBackend(t, backend)
	return failed
}

// isRidOf reports whether a compaction has replaced a table before its damage was mended, as it may if that is in the filter.
func (a usedArchive) isRidOf(path string) bool {
	_, noTable := a.Stat(path)
	_, noRecord := a.Stat(memShard + "/DAMAGE")
	return noTable != nil && noRecord != nil
}

// emptyBlock is the filter of a table that has only deletions. Nothing reads it.
const emptyBlock = "\x00\xd2\x8f\x25\x49"

func TestBitsFlippedAllOver(t *testing.T) {
	t.Parallel()
	pristine, random := newUsedArchive(t), rand.New(rand.NewPCG(1, 1))
	for _, path := range pristine.tables(t) {
		data := pristine.read(t, path)
		size, unread := len(data), bytes.Index(data, []byte(emptyBlock))
		for i := range 12 {
			// The footer is 57 bytes. Before it are the properties, deletions, the index and the filter.
			offset, bit := size-1-random.IntN(min(size, []int{57, 1200, size}[i%3])), random.IntN(8)
			if unread >= 0 && unread <= offset && offset < unread+len(emptyBlock) {
				continue
			}
			t.Run(fmt.Sprintf("%s byte %d of %d", filepath.Base(path), offset, size), func(t *testing.T) {
				a := pristine.clone()
				a.flip(t, path, offset, bit)
				var failed []*messages.Entry
				if i%2 == 0 {
					if failed = a.serve(t); len(failed) == 0 && a.isRidOf(path) {
						return
					}
				}
				lost := a.repair(t)
				if len(lost) > 60 || i%3 == 0 && len(lost) > 0 || i%2 == 0 && !slices.Equal(lost, failed) {
					t.Fatalf("%d entries are lost, and %d failed before", len(lost), len(failed))
				}
			})
		}
	}
}

func TestTablesLostOrCutShort(t *testing.T) {
	t.Parallel()
	pristine := newUsedArchive(t)
	tables := pristine.tables(t)
	for _, path := range tables {
		data := pristine.read(t, path)
		for harm, left := range map[string][]byte{"lost": nil, "emptied": {}, "halved": data[:len(data)/2]} {
			t.Run(filepath.Base(path)+" "+harm, func(t *testing.T) {
				a := pristine.clone()
				a.write(t, path, left)
				if harm != "emptied" {
					a.serve(t)
				}
				for _, entry := range a.repair(t) {
					// Only a head holds the name of a pubsub topic, and this one cannot be guessed.
					if entry.GetPubsubTopic() != "a" && !strings.Contains(string(data), string(entry.GetMessage().GetPayload())) {
						t.Fatalf("an entry on %q is lost whose message was in another of %d tables", entry.GetPubsubTopic(), len(tables))
					}
				}
			})
		}
	}
	for first := range tables {
		for _, count := range []int{2, 3, len(tables)} {
			t.Run(fmt.Sprintf("%d from number %d", count, first), func(t *testing.T) {
				a := pristine.clone()
				for _, path := range tables[first:min(first+count, len(tables))] {
					a.write(t, path, nil)
				}
				a.repair(t)
			})
		}
	}
}

func TestWhatWasTrimmedStaysSoWhenItsDeletionIsLost(t *testing.T) {
	t.Parallel()
	entries := chat(0, 20, 10)
	a := usedArchive{MemFS: vfs.NewCrashableMem(), entries: entries[10:], harms: new(0)}
	backend := open(t, memDir, small(a.MemFS, 1))
	storetest.Append(t, backend, entries)
	must(t, backend.SetNote(t.Context(), "bounds", []byte("kept")))
	closeBackend(t, backend)
	backend = open(t, memDir, small(a.MemFS, 1))
	_, err := backend.Trim(t.Context(), store.Retention{Messages: 10}, at(0))
	must(t, err)
	closeBackend(t, backend)

	// This turns the log into tables of bodies, heads and the rest, and compacts none.
	options := &engine.Options{FS: a.MemFS, Logger: quiet{}, DisableAutomaticCompactions: true}
	options.Experimental.SpanPolicyFunc = func(start []byte) (engine.SpanPolicy, []byte, error) {
		if len(start) > 0 && start[0] <= 2 {
			return engine.SpanPolicy{}, []byte{start[0] + 1}, nil
		}
		return engine.SpanPolicy{}, nil, nil
	}
	db, err := engine.Open(memShard, options)
	must(t, err)
	must(t, db.Close())
	tables := a.tables(t)
	deletions := tables[len(tables)-3:]
	for name, paths := range map[string][]string{"of bodies and heads": deletions[:2], "of heads and indexes": deletions[1:]} {
		t.Run(name, func(t *testing.T) {
			a := a.clone()
			for _, path := range paths {
				a.write(t, path, nil)
			}
			if lost := a.repair(t); len(lost) > 0 {
				t.Fatalf("%d entries are lost", len(lost))
			}
		})
	}
}

func TestRepairIsKilledAtEveryPoint(t *testing.T) {
	t.Parallel()
	pristine := newUsedArchive(t)
	_, path, offset := pristine.find(t)
	pristine.flip(t, path, offset, 3)
	ruined := pristine.clone()
	manifest, err := engine.Peek(memShard, ruined)
	must(t, err)
	ruined.write(t, manifest.ManifestFilename, nil)
	for _, damaged := range []usedArchive{pristine, ruined} {
		want := len(damaged.clone().repair(t))
		for point := int64(0); ; point += 1 + point/6 {
			var changes atomic.Int64
			a, warned := damaged.clone(), false
			_, err := pebble.Repair(t.Context(), memDir, small(intercept(a.MemFS, func(op errorfs.Op) error {
				if op.Kind.ReadOrWrite() == errorfs.OpIsWrite && op.Kind != errorfs.OpFileClose && changes.Add(1) > point {
					return syscall.EROFS
				}
				return nil
			}), 1), func() error { warned = true; return nil })
			if err == nil {
				if !warned {
					t.Fatal("entries were cut without notice")
				}
				break
			}
			if point%2 == 0 {
				a = a.clone() // the power goes too
			}
			if _, unfinished := a.Stat(memShard + "/DAMAGE"); unfinished != nil && warned {
				continue // only the last sync failed
			}
			if lost := a.repair(t); len(lost) != want || want == 0 {
				t.Fatalf("point %d: %d entries are lost, and without a kill %d", point, len(lost), want)
			}
		}
	}
}

func TestRepairChecksForRoomFirst(t *testing.T) {
	t.Parallel()
	dir, _ := closedArchive(t)
	must(t, flipBit(largest(t, dir, "*.sst")))
	disk, before := &meteredDisk{FS: vfs.Default}, snapshot(t, dir)
	disk.free.Store(100 << 10)
	if _, err := pebble.Repair(t.Context(), dir, pebble.Options{FS: disk}, nil); !errors.Is(err, pebble.ErrDiskFull) || !maps.Equal(before, snapshot(t, dir)) {
		t.Fatalf("got %v, want a full disk and no change", err)
	}
}

func TestRepairLeavesWhatIsSoundAndMakesNoArchive(t *testing.T) {
	t.Parallel()
	dir, _ := closedArchive(t)
	before := snapshot(t, dir)
	if repaired, err := pebble.Repair(t.Context(), dir, pebble.Options{}, nil); err != nil || repaired.Tables < 6 || repaired.Shards != nil || !maps.Equal(before, snapshot(t, dir)) {
		t.Fatalf("got %+v, %v, want no finding and no change", repaired, err)
	}
	must(t, os.WriteFile(filepath.Join(dir, "note.bounds"), []byte("note 1 00000000\nx"), 0o600))
	if repaired, err := pebble.Repair(t.Context(), dir, pebble.Options{}, nil); err != nil || len(repaired.Notes) != 1 || !maps.Equal(before, snapshot(t, dir)) {
		t.Fatalf("got %+v, %v, want the damaged note removed", repaired, err)
	}
	if _, err := pebble.Repair(t.Context(), t.TempDir(), pebble.Options{}, nil); !errors.Is(err, os.ErrNotExist) {
		t.Fatalf("the repair of an empty folder gave %v", err)
	}
}

func TestFirstDamageFormatIsRead(t *testing.T) {
	a := newUsedArchive(t)
	const record = `{"spans":[{"from":"Aw==","to":"CQ=="}],"loss":{"messages":3,"from":"2026-01-01T00:00:00Z","to":"2026-01-02T00:00:00Z","uncounted":false}}`
	a.write(t, memShard+"/DAMAGE", []byte("note 1 5ceebb24\n"+record))
	repaired, err := pebble.Repair(t.Context(), memDir, small(a.MemFS, 1), nil)
	if err != nil || len(repaired.Shards) != 1 || repaired.Shards[0].Messages != 3 || repaired.Shards[0].To.Day() != 2 {
		t.Fatalf("got %+v, %v, want the loss that the record holds", repaired, err)
	}
}
