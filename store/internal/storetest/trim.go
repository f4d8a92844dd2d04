package storetest

import (
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

// trim applies a retention, checks that only the oldest entries went and that
// no scan finds a trace of them, and returns the rest.
func trim(t *testing.T, a *archive, entries []*messages.Entry, retention store.Retention, now int64) []*messages.Entry {
	t.Helper()
	removed, err := a.Trim(t.Context(), retention, time.Unix(0, now))
	if err != nil {
		t.Fatalf("trim to %+v: %v", retention, err)
	}
	stored := index(Contents(t, a))
	var kept []*messages.Entry
	oldestKept, newestGone := int64(math.MaxInt64), int64(0)
	for _, entry := range entries {
		if stored[messages.Hash(entry.GetHash())] != nil {
			kept, oldestKept = append(kept, entry), min(oldestKept, entry.Time())
		} else {
			newestGone = max(newestGone, entry.Time())
		}
	}
	if newestGone > oldestKept {
		t.Fatalf("trim to %+v removed an entry of %d and kept one of %d", retention, newestGone, oldestKept)
	}
	if want := int64(len(entries) - len(kept)); removed != want {
		t.Fatalf("trim to %+v reported %d entries removed, want %d", retention, removed, want)
	}
	checkAgainst(t, a, kept, entries, NewGenerator(20), 60)
	return kept
}

func trimByAge(t *testing.T, a *archive) {
	g := NewGenerator(21)
	entries := g.Entries(600)
	Append(t, a, entries)
	loose := store.Retention{Age: math.MaxInt64, Messages: 600, Bytes: 1 << 40}
	for _, retention := range []store.Retention{{}, loose} {
		if kept := trim(t, a, entries, retention, Epoch); len(kept) != len(entries) {
			t.Fatalf("trim to %+v kept %d of %d entries", retention, len(kept), len(entries))
		}
	}

	shard := a.Shards()[0]
	stale := find(t, shard, Everything()[0])
	loose.Age = time.Hour
	kept := trim(t, a, entries, loose, Epoch+int64(time.Hour))
	young := slices.DeleteFunc(slices.Clone(entries), func(e *messages.Entry) bool { return e.Time() < Epoch })
	if !slices.Equal(kept, young) {
		t.Fatalf("kept %d entries, want the %d that are at most an hour old", len(kept), len(young))
	}
	for i, entry := range load(t, shard, stale) {
		if (entry == nil) != (stale[i].Time < Epoch) {
			t.Fatalf("a match of time %d from before the trim loads as %v", stale[i].Time, entry)
		}
	}

	a.reopen(t)
	if added, want := Append(t, a, entries), len(entries)-len(kept); added != want {
		t.Fatalf("%d entries were new after the trim, want the %d removed", added, want)
	}
	Check(t, a, entries, g, 30)
	if kept := trim(t, a, entries, loose, Epoch+int64(3*time.Hour)); len(kept) != 0 {
		t.Fatalf("kept %d expired entries", len(kept))
	}
}

func trimByCount(t *testing.T, a *archive) {
	g := NewGenerator(22)
	var kept []*messages.Entry
	// 300 falls among hundreds of equal times, which must not all go.
	for _, limit := range []int{300, 500, 1} {
		fresh := g.Entries(600)
		Append(t, a, fresh)
		kept = trim(t, a, append(kept, fresh...), store.Retention{Messages: int64(limit)}, Epoch)
		if len(kept) != limit {
			t.Fatalf("kept %d entries, want %d", len(kept), limit)
		}
		a.reopen(t)
	}
}

func trimBySize(t *testing.T, a *archive) {
	const size, count, limit = 32 << 10, 400, 6 << 20
	g := NewGenerator(23)
	var entries []*messages.Entry
	for i := range int64(count) {
		m := &messages.WakuMessage{Payload: g.Bytes(size), ContentTopic: fmt.Sprint("topic ", i%7), Timestamp: Epoch + i}
		entries = append(entries, messages.NewEntry(messages.DefaultPubsubTopic, m, Epoch))
	}
	Append(t, a, entries)
	a.reopen(t)
	kept := trim(t, a, entries, store.Retention{Bytes: limit}, Epoch)
	if payload := len(kept) * size; payload > limit || payload < limit/3 {
		t.Fatalf("kept %d bytes of payload under a limit of %d", payload, limit)
	}
	// Space that is slow to come back must not cost more entries.
	if again := trim(t, a, kept, store.Retention{Bytes: limit}, Epoch); len(again) < len(kept)*9/10 {
		t.Fatalf("a second trim left %d of %d entries", len(again), len(kept))
	}
}
