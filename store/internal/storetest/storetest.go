// Package storetest is the conformance suite of store.Backend, and the model
// and generator that it is built from. Package store/storetest offers Run to other modules.
package storetest

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

// Create makes a new, empty archive and returns the function that opens it. A
// backend may choose a shard count other than the one asked for. The suite
// closes what it opens, and does so before it opens the archive again.
type Create func(t *testing.T, shards int) (open func() (store.Backend, error))

// Run checks that the archives of create keep the promises of store.Backend.
func Run(t *testing.T, create Create) {
	for _, shards := range []int{1, 3} {
		t.Run(fmt.Sprintf("ScansMatchModel/%d", shards), func(t *testing.T) { scansMatchModel(t, start(t, create, shards)) })
	}
	for _, test := range []struct {
		name string
		run  func(*testing.T, *archive)
	}{
		{"AppendIsIdempotent", appendIsIdempotent},
		{"LargestEntries", largestEntries},
		{"CraftedTopics", craftedTopics},
		{"PagingDuringWrites", pagingDuringWrites},
		{"CancelledScan", cancelledScan},
		{"UsageIsAboutRight", usageIsAboutRight},
		{"NotesAreKept", notesAreKept},
		{"TrimByAge", trimByAge},
		{"TrimByCount", trimByCount},
		{"TrimBySize", trimBySize},
	} {
		t.Run(test.name, func(t *testing.T) { test.run(t, start(t, create, 2)) })
	}
}

type archive struct {
	store.Backend
	open func() (store.Backend, error)
}

func start(t *testing.T, create Create, shards int) *archive {
	a := &archive{open: create(t, shards)}
	t.Cleanup(func() { a.close(t) })
	a.reopen(t)
	return a
}

func (a *archive) close(t *testing.T) {
	if a.Backend != nil {
		if err := a.Close(); err != nil {
			t.Errorf("close: %v", err)
		}
		a.Backend = nil
	}
}

func (a *archive) reopen(t *testing.T) {
	a.close(t)
	backend, err := a.open()
	if err != nil {
		t.Fatalf("open: %v", err)
	}
	if a.Backend = backend; len(a.Shards()) == 0 {
		t.Fatal("the backend has no shards")
	}
}

func scansMatchModel(t *testing.T, a *archive) {
	g := NewGenerator(uint64(len(a.Shards())))
	entries := g.Entries(1200)
	checkAgainst(t, a, nil, entries, g, 20)
	for batch := range slices.Chunk(entries[:800], 100) {
		Append(t, a, batch)
	}
	checkAgainst(t, a, entries[:800], entries, g, 250)
	a.reopen(t)
	Append(t, a, entries[800:])
	Check(t, a, entries, g, 250)
}

func appendIsIdempotent(t *testing.T, a *archive) {
	g := NewGenerator(10)
	entries := g.Entries(200)
	var later []*messages.Entry // the same messages, received again
	for _, entry := range entries {
		later = append(later, messages.NewEntry(entry.GetPubsubTopic(), entry.GetMessage(), entry.GetReceivedAt()+1000))
	}
	expect := func(batch []*messages.Entry, want int) {
		t.Helper()
		if added := Append(t, a, batch); added != want {
			t.Fatalf("%d of %d entries were new, want %d", added, len(batch), want)
		}
	}
	expect(slices.Concat(entries[:100], later[:100]), 100)
	expect(entries, 100)
	a.reopen(t)
	expect(later, 0)
	Check(t, a, entries, g, 50)
}

func largestEntries(t *testing.T, a *archive) {
	g := NewGenerator(11)
	topic := strings.Repeat("p", messages.MaxTopicSize)
	entries := []*messages.Entry{
		messages.NewEntry(topic, &messages.WakuMessage{
			Payload: g.Bytes(messages.MaxMessageSize - 1024), ContentTopic: topic, Timestamp: Epoch,
		}, Epoch),
		messages.NewEntry(messages.MailTopic, &messages.WakuMessage{
			Payload: g.Bytes(messages.MaxEnvelopeSize), ContentTopic: messages.MailContentTopic([4]byte{7}), Timestamp: Epoch,
		}, Epoch),
	}
	Append(t, a, entries)
	a.reopen(t)
	Check(t, a, entries, g, 10)

	many := Everything()[1]
	for i := range messages.MaxMailTopics {
		many.ContentTopics = append(many.ContentTopics, messages.MailContentTopic([4]byte{byte(i), byte(i >> 8)}))
	}
	for i, held := range Split(entries, len(a.Shards())) {
		compare(t, store.Scan{}, find(t, a.Shards()[i], many), Expected(held, many))
	}
}

// pagingDuringWrites checks that a walk meets each entry that was there before
// it exactly once, and in order, whatever is written meanwhile.
func pagingDuringWrites(t *testing.T, a *archive) {
	g := NewGenerator(12)
	shard := a.Shards()[0]
	entries := Split(g.Entries(2400), len(a.Shards()))[0]
	before := entries[:len(entries)/2]
	Append(t, a, before)
	old := index(before)

	var writer errgroup.Group
	writer.Go(func() error {
		for batch := range slices.Chunk(entries[len(before):], 5) {
			if _, err := shard.Append(t.Context(), batch); err != nil {
				return err
			}
		}
		return nil
	})
	defer func() {
		if err := writer.Wait(); err != nil {
			t.Errorf("append: %v", err)
		}
	}()
	for walk := range 2 * len(messages.Order_name) {
		whole := Everything()[0]
		whole.Order, whole.Forward = messages.Order(walk/2), walk%2 == 0
		page := whole
		page.Limit = 17
		var met []store.Match
		for matches := find(t, shard, page); len(matches) > 0 && len(met) <= len(before); matches = find(t, shard, page) {
			last := matches[len(matches)-1].Key
			page.After = &last
			met = append(met, slices.DeleteFunc(matches, func(m store.Match) bool { return old[m.Hash] == nil })...)
		}
		compare(t, whole, met, Expected(before, whole))
	}
}

func cancelledScan(t *testing.T, a *archive) {
	Append(t, a, NewGenerator(13).Entries(50))
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if matches, err := a.Shards()[0].Scan(ctx, Everything()[0]); err == nil {
		t.Fatalf("a cancelled scan gave %d matches and no error", len(matches))
	}
}
