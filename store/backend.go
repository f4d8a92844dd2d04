// Package store is ordered history: the interface of a backend, and the logic
// that turns a query into scans of shards and their answers into one page. Each
// backend is a subpackage.
package store

import (
	"context"
	"hash/fnv"
	"time"

	"github.com/wakurouter/wakurouter/messages"
)

// Backend is an archive of entries, split into shards by ShardOf. Its methods
// and those of its shards may be called concurrently, until Close.
type Backend interface {
	// Shards returns at least one shard, and always the same ones.
	Shards() []Shard
	// Trim removes the oldest entries, by Entry.Time, until the archive is within
	// the retention, gives their disk back and returns how many it removed. It
	// may work in whole partitions, and so end somewhat off the bound. It is called
	// every few seconds, and is cheap when there is nothing to do.
	Trim(ctx context.Context, retention Retention, now time.Time) (int64, error)
	Close() error
}

// Shard is one slice of an archive.
type Shard interface {
	// Append stores the entries whose hash is new, and returns how many those
	// were. When it succeeds all the entries are durable. Calls do not overlap.
	Append(ctx context.Context, entries []*messages.Entry) (int, error)
	// Scan returns the first scan.Limit matches, in the order of the walk. It
	// reads no payload.
	Scan(ctx context.Context, scan Scan) ([]Match, error)
	// Load returns the entry of each match, or nil for one that has been trimmed
	// since the scan.
	Load(ctx context.Context, matches []Match) ([]*messages.Entry, error)
	// Usage returns the shard's size, which may be an estimate. It is called
	// every second, and its error says that the shard cannot take writes now.
	Usage(ctx context.Context) (Usage, error)
}

// Usage is the size of a shard.
type Usage struct {
	Messages int64
	// Bytes is the space taken on disk.
	Bytes int64
}

// Retention bounds an archive. All its bounds apply, and zero means unbounded.
type Retention struct {
	Age      time.Duration
	Messages int64
	Bytes    int64
}

// Unnamed marks the bounds of a Retention that nobody has asked for, and that are only defaults.
// Each gives way to the one that the archive has recorded.
type Unnamed struct{ Age, Messages, Bytes bool }

// ShardOf returns which of count shards holds a content topic. Stored data
// depends on it, so it never changes.
func ShardOf(contentTopic string, count int) int {
	h := fnv.New64a()
	h.Write([]byte(contentTopic))
	sum := h.Sum64()
	return int((sum ^ sum>>32) % uint64(count)) // FNV mixes its low bits poorly
}
