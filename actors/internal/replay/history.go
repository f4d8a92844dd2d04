// Package replay gives subscribers what they missed, from history. A replayer reads the gaps
// in their outboxes, the auditor tells those when history has been trimmed, and the lookout
// finds what other nodes have written to a shared store.
package replay

import (
	"cmp"
	"context"
	"math"
	"slices"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

// match is a stored entry, and the shard that has it.
type match struct {
	store.Match
	shard  store.Shard
	number int
}

// find runs each scan on the shards that can hold an answer. It returns all their matches
// once, oldest first.
func find(ctx context.Context, backend store.Backend, scans ...store.Scan) ([]match, error) {
	var matches []match
	shards := backend.Shards()
	for _, scan := range scans {
		for number, shard := range shards {
			own := scan
			own.ContentTopics = slices.DeleteFunc(slices.Clone(scan.ContentTopics), func(topic string) bool {
				return store.ShardOf(topic, len(shards)) != number
			})
			if scan.Start >= scan.End || len(own.ContentTopics) == 0 && len(scan.ContentTopics) > 0 {
				continue
			}
			found, err := shard.Scan(ctx, own)
			if err != nil {
				return nil, err
			}
			for _, m := range found {
				matches = append(matches, match{m, shard, number})
			}
		}
	}
	slices.SortFunc(matches, func(a, b match) int { return a.Compare(b.Key) })
	return slices.CompactFunc(matches, func(a, b match) bool { return a.Hash == b.Hash }), nil
}

// byArrival is a scan of the receive times from first to last, both inside.
func byArrival(first, last int64, limit int) store.Scan {
	return store.Scan{Order: messages.Order_ORDER_RECEIVED_DIGEST, Forward: true, Start: max(first, 0), End: last + 1, Limit: limit}
}

// firstPage cuts matches down to a count and a size, and returns the receive time of the next,
// or zero. It takes at least one, and all with the receive time of the last: two nodes may share one.
func firstPage(matches []match, count int, bytes int64) (page []match, next int64) {
	for i, m := range matches {
		if bytes -= int64(m.Size); i > 0 && (i >= count || bytes < 0) && m.Time != matches[i-1].Time {
			return matches[:i], m.Time
		}
	}
	return matches, 0
}

// tieRoom is how far past a page a scan reads, for firstPage to find its end.
const tieRoom = 16

// load returns the entries of matches in their order, less those that have just been trimmed.
func load(ctx context.Context, matches []match) ([]*messages.Entry, error) {
	var entries []*messages.Entry
	for len(matches) > 0 {
		var own []store.Match
		var others []match
		for _, m := range matches {
			if m.number == matches[0].number {
				own = append(own, m.Match)
			} else {
				others = append(others, m)
			}
		}
		loaded, err := matches[0].shard.Load(ctx, own)
		if err != nil {
			return nil, err
		}
		entries, matches = append(entries, loaded...), others
	}
	entries = slices.DeleteFunc(entries, func(entry *messages.Entry) bool { return entry == nil })
	slices.SortFunc(entries, func(a, b *messages.Entry) int { return cmp.Compare(a.ReceivedAt, b.ReceivedAt) })
	return entries, nil
}

// importAge tells a message that was copied from another archive from one that came live:
// it was received so long after its timestamp.
const importAge = int64(time.Hour)

func isImported(entry *messages.Entry) bool { return entry.ReceivedAt-entry.Time() > importAge }

// Arrivals returns the receive times of the newest messages after a time, at most so many. The
// list is complete after the time that it returns too.
func Arrivals(ctx context.Context, backend store.Backend, after, through int64, most int) (map[messages.Hash]int64, int64, error) {
	scan := byArrival(after+1, through, most+1)
	scan.Forward = false
	matches, err := find(ctx, backend, scan)
	if extra := len(matches) - most; extra > 0 {
		after, matches = matches[extra-1].Time, matches[extra:]
	}
	receivedAt := make(map[messages.Hash]int64, len(matches))
	for _, m := range matches {
		receivedAt[m.Hash] = m.Time
	}
	return receivedAt, after, err
}

// EarliestSince returns about the earliest timestamp among the messages received from a time
// on, imported ones aside. It reports false if no message has been received since.
func EarliestSince(ctx context.Context, backend store.Backend, from, through int64) (earliest int64, some bool, err error) {
	first, err := find(ctx, backend, byArrival(from, through, messages.MaxQueryHashes))
	if err != nil || len(first) == 0 {
		return 0, false, err
	}
	byTime := store.Scan{Forward: true, Start: max(from-importAge, 0), End: math.MaxInt64, Limit: 1}
	for _, m := range first[:min(len(first), messages.MaxQueryHashes)] {
		byTime.Hashes = append(byTime.Hashes, m.Hash)
	}
	oldest, err := find(ctx, backend, byTime)
	if err != nil || len(oldest) == 0 {
		return from, true, err
	}
	return oldest[0].Time, true, nil
}
