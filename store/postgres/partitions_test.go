//go:build unix

package postgres

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/internal/storetest"
	"github.com/wakurouter/wakurouter/test/pgtest"
)

func holds(at int64) func(partition) bool {
	return func(p partition) bool { return p.holds(at) }
}

func TestPartitionsNeverOverlap(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var all []partition
		now := storetest.Epoch
		for range 40 {
			now += rapid.OneOf(rapid.Just[int64](0), rapid.Int64Range(0, 500*narrowestSpan)).Draw(t, "pause")
			at := rapid.OneOf(rapid.Int64Range(now-100*narrowestSpan, now), rapid.Int64Range(0, math.MaxInt64-1)).Draw(t, "at")
			if slices.ContainsFunc(all, holds(at)) {
				continue
			}
			p := partitionFor(at, now, all)
			clashes := func(other partition) bool {
				return other.Name == p.Name || other.Since < p.Until && p.Since < other.Until
			}
			if !holds(at)(p) || slices.ContainsFunc(all, clashes) {
				t.Fatalf("%+v for %d, beside %+v", p, at, all)
			}
			all = append(all, p)
		}
	})
}

func TestPartitionsStayFew(t *testing.T) {
	count := func(from, to int64, now func(at int64) int64) int {
		var all []partition
		for at := from; at < to; at = all[len(all)-1].Until {
			p := partitionFor(at, now(at), all)
			p.Messages = sparseBelow
			all = append(all, p)
		}
		return len(all)
	}
	if n := count(0, storetest.Epoch, func(int64) int64 { return storetest.Epoch }); n > 100 {
		t.Errorf("every past time takes %d partitions", n)
	}
	if n := count(storetest.Epoch, storetest.Epoch+365*24*narrowestSpan, func(at int64) int64 { return at }); n > 100 {
		t.Errorf("a year of traffic takes %d partitions", n)
	}
}

func TestRetentionDropsWholePartitions(t *testing.T) {
	t.Parallel()
	const each = rowsPerDelete + 1
	url := pgtest.Start(t).NewDatabase(t)
	backend, conn := open(t, url), pgtest.Connect(t, url)
	first := storetest.Epoch - storetest.Epoch%narrowestSpan
	for hour := range int64(4) {
		var entries []*messages.Entry
		for i := range int64(each) {
			m := &messages.WakuMessage{Payload: fmt.Append(nil, hour, i), ContentTopic: "t", Timestamp: first + hour*narrowestSpan + i}
			entries = append(entries, messages.NewEntry(messages.MailTopic, m, m.Timestamp))
		}
		storetest.Append(t, backend, entries)
	}
	trim := func(retention store.Retention, now, wantRemoved int64, wantTables int) {
		t.Helper()
		removed, err := backend.Trim(t.Context(), retention, time.Unix(0, now))
		var tables int
		if err == nil {
			err = conn.QueryRow(t.Context(), "SELECT count(*) FROM pg_inherits WHERE inhparent = 'wakurouter.entries'::regclass").Scan(&tables)
		}
		if err != nil || removed != wantRemoved || tables != wantTables {
			t.Fatalf("trim to %+v removed %d and left %d partitions, want %d and %d: %v", retention, removed, tables, wantRemoved, wantTables, err)
		}
	}
	hourOld, end := store.Retention{Age: time.Hour}, first+4*narrowestSpan
	trim(hourOld, first+narrowestSpan+each/2, 0, 4)

	backup := pgtest.Connect(t, url)
	if _, err := backup.Exec(t.Context(), "BEGIN; LOCK wakurouter.entries IN ACCESS SHARE MODE"); err != nil {
		t.Fatal(err)
	}
	if _, err := backend.Trim(t.Context(), hourOld, time.Unix(0, first+2*narrowestSpan)); err == nil || !strings.Contains(err.Error(), "backup") {
		t.Fatalf("a trim during a backup gave %v", err)
	}
	if _, err := backup.Exec(t.Context(), "COMMIT"); err != nil {
		t.Fatal(err)
	}

	trim(hourOld, first+2*narrowestSpan, each, 3)
	trim(store.Retention{Bytes: storetest.Usage(t, backend).Bytes - 1}, end, each, 2)
	trim(store.Retention{Messages: 2*each - 5}, end, 5, 2) // half of the archive is too much to wait for
	trim(store.Retention{Messages: each}, end, each-5, 1)
}
