package storetest

import (
	"math"
	"slices"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

// Everything returns the two scans that between them find a whole shard.
func Everything() []store.Scan {
	all := store.Scan{End: math.MaxInt64, Forward: true, Limit: 1 << 20}
	mail := all
	mail.PubsubTopic = messages.MailTopic
	return []store.Scan{all, mail}
}

// Split returns the entries of each of count shards.
func Split(entries []*messages.Entry, count int) [][]*messages.Entry {
	split := make([][]*messages.Entry, count)
	for _, entry := range entries {
		i := store.ShardOf(entry.GetMessage().GetContentTopic(), count)
		split[i] = append(split[i], entry)
	}
	return split
}

// Append stores the entries in their shards, and returns how many were new.
func Append(tb testing.TB, backend store.Backend, entries []*messages.Entry) (added int) {
	tb.Helper()
	shards := backend.Shards()
	for i, batch := range Split(entries, len(shards)) {
		if len(batch) == 0 {
			continue
		}
		n, err := shards[i].Append(tb.Context(), batch)
		if err != nil {
			tb.Fatalf("append to shard %d: %v", i, err)
		}
		added += n
	}
	return added
}

// Contents returns every entry of a backend.
func Contents(tb testing.TB, backend store.Backend) (entries []*messages.Entry) {
	tb.Helper()
	for _, shard := range backend.Shards() {
		for _, scan := range Everything() {
			entries = append(entries, load(tb, shard, find(tb, shard, scan))...)
		}
	}
	return entries
}

// Check fails unless the backend holds exactly the entries: it compares the
// whole contents with them, and then as many random scans as asked.
func Check(tb testing.TB, backend store.Backend, entries []*messages.Entry, g *Generator, scans int) {
	tb.Helper()
	checkAgainst(tb, backend, entries, entries, g, scans)
}

// checkAgainst takes its filters from samples, which need not be stored.
func checkAgainst(tb testing.TB, backend store.Backend, entries, samples []*messages.Entry, g *Generator, scans int) {
	tb.Helper()
	byHash := index(entries)
	all := Everything()
	for range scans {
		all = append(all, g.Scan(samples))
	}
	shards := backend.Shards()
	for i, held := range Split(entries, len(shards)) {
		for _, scan := range all {
			matches := find(tb, shards[i], scan)
			compare(tb, scan, matches, Expected(held, scan))
			if scan.Limit < len(entries) {
				matches = matches[:min(len(matches), 5)]
			}
			for j, got := range load(tb, shards[i], matches) {
				if want := byHash[matches[j].Hash]; !proto.Equal(got, want) {
					tb.Fatalf("scan %+v: loaded %v, want %v", scan, got, want)
				}
				if size := proto.Size(got); matches[j].Size < size || matches[j].Size > 2*size+256 {
					tb.Fatalf("a match has size %d, and its entry %d", matches[j].Size, size)
				}
			}
		}
	}
}

func compare(tb testing.TB, scan store.Scan, matches []store.Match, want []store.Key) {
	tb.Helper()
	if slices.EqualFunc(matches, want, func(m store.Match, k store.Key) bool { return m.Key == k }) {
		return
	}
	for i := range min(len(matches), len(want)) {
		if matches[i].Key != want[i] {
			tb.Fatalf("scan %+v after %x: match %d is %x, want %x", scan, scan.After, i, matches[i].Key, want[i])
		}
	}
	tb.Fatalf("scan %+v after %x: %d matches, want %d", scan, scan.After, len(matches), len(want))
}

func find(tb testing.TB, shard store.Shard, scan store.Scan) []store.Match {
	tb.Helper()
	matches, err := shard.Scan(tb.Context(), scan)
	if err != nil {
		tb.Fatalf("scan %+v: %v", scan, err)
	}
	return matches
}

func load(tb testing.TB, shard store.Shard, matches []store.Match) []*messages.Entry {
	tb.Helper()
	entries, err := shard.Load(tb.Context(), matches)
	if err != nil || len(entries) != len(matches) {
		tb.Fatalf("load gave %d entries for %d matches: %v", len(entries), len(matches), err)
	}
	return entries
}

func index(entries []*messages.Entry) map[messages.Hash]*messages.Entry {
	byHash := make(map[messages.Hash]*messages.Entry, len(entries))
	for _, entry := range entries {
		byHash[messages.Hash(entry.GetHash())] = entry
	}
	return byHash
}

// Usage returns the sum over a backend's shards.
func Usage(tb testing.TB, backend store.Backend) (total store.Usage) {
	tb.Helper()
	for _, shard := range backend.Shards() {
		usage, err := shard.Usage(tb.Context())
		if err != nil {
			tb.Fatalf("usage: %v", err)
		}
		total.Messages += usage.Messages
		total.Bytes += usage.Bytes
	}
	return total
}
