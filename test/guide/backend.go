package main

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

// memory is a value for Config.Store: a backend that is its own one shard, and has no index.
type memory struct {
	mu      sync.Mutex
	entries map[messages.Hash]*messages.Entry
}

func newMemory() *memory { return &memory{entries: map[messages.Hash]*messages.Entry{}} }

func (m *memory) Shards() []store.Shard { return []store.Shard{m} }
func (m *memory) Close() error          { return nil }

func (m *memory) Append(_ context.Context, entries []*messages.Entry) (added int, _ error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, entry := range entries {
		if hash := messages.Hash(entry.Hash); m.entries[hash] == nil {
			m.entries[hash], added = entry, added+1
		}
	}
	return added, nil
}

func (m *memory) Scan(ctx context.Context, scan store.Scan) (matches []store.Match, _ error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, entry := range m.entries {
		if scan.Admits(entry) {
			matches = append(matches, store.Match{Key: store.KeyOf(entry, scan.Order), Size: proto.Size(entry)})
		}
	}
	slices.SortFunc(matches, func(a, b store.Match) int { return a.Compare(b.Key) })
	if !scan.Forward {
		slices.Reverse(matches)
	}
	return matches[:min(len(matches), scan.Limit)], ctx.Err()
}

func (m *memory) Load(_ context.Context, matches []store.Match) (entries []*messages.Entry, _ error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, match := range matches {
		entries = append(entries, m.entries[match.Hash]) // nil if it has been trimmed
	}
	return entries, nil
}

func (m *memory) Usage(context.Context) (usage store.Usage, _ error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, entry := range m.entries {
		usage.Messages, usage.Bytes = usage.Messages+1, usage.Bytes+int64(proto.Size(entry))
	}
	return usage, nil
}

func (m *memory) Trim(_ context.Context, keep store.Retention, now time.Time) (removed int64, _ error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	newestFirst := func(a, b *messages.Entry) int { return cmp.Compare(b.Time(), a.Time()) }
	var count, size int64
	for _, entry := range slices.SortedFunc(maps.Values(m.entries), newestFirst) {
		count, size = count+1, size+int64(proto.Size(entry))
		tooOld := keep.Age > 0 && now.Sub(time.Unix(0, entry.Time())) > keep.Age
		if tooOld || keep.Messages > 0 && count > keep.Messages || keep.Bytes > 0 && size > keep.Bytes {
			delete(m.entries, messages.Hash(entry.Hash))
			removed++
		}
	}
	return removed, nil
}
