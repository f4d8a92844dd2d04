package pebble_test

import (
	"fmt"
	"path/filepath"
	"testing"
	"time"

	engine "github.com/cockroachdb/pebble/v2"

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

	db, err := engine.Open(filepath.Join(dir, "shard-0"), &engine.Options{ReadOnly: true, Logger: quiet{}})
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

func TestOldEntryAppendedAfterATrimIsFound(t *testing.T) {
	backend, entries := open(t, "", pebble.Options{Shards: 1}), chat(0, 10, 10)
	storetest.Append(t, backend, entries[5:])
	_, err := backend.Trim(t.Context(), store.Retention{Age: time.Hour}, at(0))
	must(t, err)
	storetest.Append(t, backend, entries[:5])
	checkSurvivors(t, backend, entries)
}
