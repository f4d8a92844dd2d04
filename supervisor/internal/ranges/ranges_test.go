package ranges

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/pebble"
)

const epoch = int64(900e15) // before virtual time begins

// archive is a store, and a plain list of what it should hold.
type archive struct {
	*testing.T
	*Catalog
	backend store.Backend
	random  *rand.Rand
	entries []*messages.Entry
	serial  int
}

func newArchive(t *testing.T, seed uint64, shared bool) *archive {
	backend, err := pebble.Open("", pebble.Options{Shards: 2})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = backend.Close() })
	return &archive{T: t, Catalog: NewCatalog(backend, shared), backend: backend, random: rand.New(rand.NewPCG(seed, 0))}
}

func (a *archive) must(err error) {
	a.Helper()
	if err != nil {
		a.Fatal(err)
	}
}

// write adds messages over a span from a time on, and returns them.
func (a *archive) write(count int, from, span int64) (written []*messages.Entry) {
	byShard := map[int][]*messages.Entry{}
	for range count {
		a.serial++
		m := &messages.WakuMessage{ContentTopic: fmt.Sprint("c", a.random.IntN(3)), Payload: fmt.Append(nil, a.serial), Timestamp: from + a.random.Int64N(span)}
		entry, shard := messages.NewEntry(fmt.Sprint("p", a.random.IntN(3)), m, 1), store.ShardOf(m.ContentTopic, 2)
		written, byShard[shard] = append(written, entry), append(byShard[shard], entry)
	}
	for shard, entries := range byShard {
		_, err := a.backend.Shards()[shard].Append(a.Context(), entries)
		a.must(err)
	}
	a.entries = append(a.entries, written...)
	slices.SortFunc(a.entries, func(x, y *messages.Entry) int { return itemOf(x).Compare(itemOf(y)) })
	return written
}

func (a *archive) trimBefore(at int64) {
	removed, err := a.backend.Trim(a.Context(), store.Retention{Age: 1}, time.Unix(0, at+1))
	a.must(err)
	a.Trimmed(removed)
	a.entries = slices.DeleteFunc(a.entries, func(e *messages.Entry) bool { return e.Time() < at })
}

func itemOf(entry *messages.Entry) Item { return Item{entry.Time(), messages.Hash(entry.Hash)} }

func (a *archive) place() Item {
	item := itemOf(a.entries[a.random.IntN(len(a.entries))])
	return []Item{item, At(item.Time), At(item.Time + 1), everything().From, everything().To}[a.random.IntN(5)]
}

func (a *archive) want(scope Scope, r Range) (items []Item) {
	for _, entry := range a.entries {
		if scope.Has(entry.PubsubTopic, entry.Message.ContentTopic) && r.Has(itemOf(entry)) {
			items = append(items, itemOf(entry))
		}
	}
	return items
}

func (a *archive) sum(scope Scope, r Range) (sum Sum) {
	a.must(a.Read(a.Context(), scope, r, func(v *View) (err error) {
		sum, err = v.Sum(a.Context(), r)
		return err
	}))
	return sum
}

func (a *archive) check(scope Scope, r Range) {
	want := a.want(scope, r)
	if sum := a.sum(scope, r); sum != sumOf(want) { // before any listing, which would correct it
		a.Fatalf("%v sums to %d items, want %d", r, sum.Count, len(want))
	}
	a.must(a.Read(a.Context(), scope, r, func(v *View) error {
		if items, err := v.Items(a.Context(), r, 300); err != nil || !slices.Equal(items, want[:min(len(want), 300)]) {
			return fmt.Errorf("%v has %d items of %d: %w", r, len(items), len(want), err)
		}
		parts, err := v.Split(a.Context(), r, 16, false)
		end := r.From
		for _, part := range parts {
			if part.From != end || part.IsEmpty() && !r.IsEmpty() || len(want) > 1 && len(parts) < 2 {
				return fmt.Errorf("%v, with %d items, is split into %v", r, len(want), parts)
			}
			end = part.To
		}
		if end != r.To || len(parts) > 16 {
			return fmt.Errorf("%v is split into %v", r, parts)
		}
		return err
	}))
}

func TestSumsFollowWritesAndTrims(t *testing.T) {
	scopes := []Scope{NewScope([]string{"p0", "p1", "p2"}, nil), NewScope([]string{"p1", "p2"}, []string{"c0", "c2"})}
	for seed := range uint64(6) {
		a := newArchive(t, seed, false)
		for range 12 {
			span := []int64{1, 50, 1e9, 1e15}[a.random.IntN(4)]
			a.Wrote(a.write(1+a.random.IntN(1200), epoch+a.random.Int64N(1e15), span))
			if a.random.IntN(3) == 0 {
				a.trimBefore(a.entries[a.random.IntN(len(a.entries)/2+1)].Time())
			}
			for range 6 {
				a.check(scopes[a.random.IntN(2)], Range{a.place(), a.place()})
			}
		}
		a.check(scopes[0], everything())
	}
}

func TestARangeIsSplitThoughNearlyAllIsInItsLastLeaf(t *testing.T) {
	a := newArchive(t, 1, false)
	for distance := range int64(5) {
		a.write(1, epoch-1<<(30+4*distance), 1)
	}
	a.write(maxLeaf, epoch, 1)
	a.check(NewScope([]string{"p0", "p1", "p2"}, nil), everything())
}

// flaky is a shard that counts the items read, and fails once they pass a limit.
type flaky struct {
	store.Backend
	store.Shard
	read, limit int
}

func (f *flaky) Shards() []store.Shard { return []store.Shard{f, f.Backend.Shards()[1]} }

func (f *flaky) Scan(ctx context.Context, scan store.Scan) ([]store.Match, error) {
	if f.read > f.limit {
		return nil, errors.New("injected fault")
	}
	matches, err := f.Shard.Scan(ctx, scan)
	f.read += len(matches)
	return matches, err
}

func TestAReadThatFailsKeepsItsWorkAndOneThatFollowsReadsLittle(t *testing.T) {
	a, scope := newArchive(t, 1, false), NewScope([]string{"p0", "p1", "p2"}, nil)
	a.write(30_000, epoch, 1e12)
	shard := &flaky{Backend: a.backend, Shard: a.backend.Shards()[0], limit: 4000}
	a.Catalog = NewCatalog(shard, false)
	failures := 0
	for ; a.Read(t.Context(), scope, everything(), func(*View) error { return nil }) != nil; shard.read = 0 {
		if failures++; failures > 50 {
			t.Fatal("it begins again each time")
		}
	}
	shard.read = 0
	a.Wrote(a.write(1, epoch, 1e12))
	if a.sum(scope, everything()) != sumOf(a.want(scope, everything())) || failures == 0 || shard.read > 2*maxLeaf {
		t.Errorf("after %d failures the sum is wrong, or it read %d items", failures, shard.read)
	}
}

func TestWhatOthersDoToASharedStoreIsFound(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, scope := newArchive(t, 1, true), NewScope([]string{"p0", "p1", "p2"}, nil)
		isRight := func(after time.Duration) bool {
			time.Sleep(after)
			return a.sum(scope, everything()) == sumOf(a.want(scope, everything()))
		}
		a.write(5000, epoch, 1e15)
		isRight(time.Minute)
		if a.write(10, time.Now().Add(-time.Minute).UnixNano(), 1e9); !isRight(30 * time.Second) {
			t.Error("a recent write is not in the next sum")
		}
		a.write(10, epoch, 1e15)
		for waited := time.Duration(0); !isRight(30 * time.Second); waited += 30 * time.Second {
			if waited > recheckEvery*3/2 {
				t.Fatal("a backdated write is never found")
			}
		}
	})
}

// BenchmarkUpkeep sets what sums cost a message, to note its write and to read it again, against the write itself.
func BenchmarkUpkeep(b *testing.B) {
	const batch, batchesPerRound = 32, 4000 // some seconds, where a follower leaves thirty
	backend, err := pebble.Open(b.TempDir(), pebble.Options{Shards: 1})
	if err != nil {
		b.Fatal(err)
	}
	defer backend.Close()
	catalog, scope := NewCatalog(backend, false), NewScope(messages.Cluster{}.Topics(), nil)
	var writing, upkeep time.Duration
	serial := 0
	for b.Loop() {
		for range batchesPerRound {
			entries := make([]*messages.Entry, batch)
			for i := range entries {
				serial++
				m := &messages.WakuMessage{ContentTopic: fmt.Sprint(serial % 200), Payload: fmt.Appendf(nil, "%1024d", serial), Timestamp: time.Now().UnixNano()}
				entries[i] = messages.NewEntry(scope.PubsubTopics[serial%8], m, m.Timestamp)
			}
			began := time.Now()
			if _, err := backend.Shards()[0].Append(b.Context(), entries); err != nil {
				b.Fatal(err)
			}
			written := time.Now()
			catalog.Wrote(entries)
			writing, upkeep = writing+written.Sub(began), upkeep+time.Since(written)
		}
		began := time.Now()
		if err := catalog.Read(b.Context(), scope, everything(), func(*View) error { return nil }); err != nil {
			b.Fatal(err)
		}
		upkeep += time.Since(began)
	}
	b.ReportMetric(float64(writing.Nanoseconds())/float64(serial), "write-ns/message")
	b.ReportMetric(float64(upkeep.Nanoseconds())/float64(serial), "upkeep-ns/message")
}
