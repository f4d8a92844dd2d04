package store

import (
	"cmp"
	"context"
	"math"
	"slices"

	"github.com/wakurouter/wakurouter/messages"
)

// ReadPage answers a valid query from a backend. It merges the keys that the
// shards find, and only then loads the payloads of those that made the page.
// It is for the node and for tests of a backend: programs call Query.
func ReadPage(ctx context.Context, backend Backend, query *messages.Query) (*messages.Page, error) {
	shards, scan, size := backend.Shards(), scanOf(query), pageSize(query)
	if query.GetCursor() != nil {
		after, err := resolve(ctx, shards, query)
		if err != nil {
			return nil, err
		}
		scan.After = &after
	}
	scan.Limit = size + 1 // one more shows whether a next page exists
	hits, err := scatter(ctx, shards, scan)
	if err != nil {
		return nil, err
	}

	size = min(size, len(hits))
	if !query.GetHashesOnly() {
		size = fitting(hits[:size], messages.MaxPageBytes)
	}
	page := &messages.Page{}
	if size < len(hits) {
		page.Next = cursorAt(hits[size-1].Key, query)
	}
	hits = hits[:size]
	if !query.GetForward() {
		slices.Reverse(hits)
	}

	if query.GetHashesOnly() {
		for _, h := range hits {
			page.Entries = append(page.Entries, &messages.Entry{Hash: slices.Clone(h.Hash[:])})
		}
		return page, nil
	}
	entries, err := load(ctx, shards, hits)
	if err != nil {
		return nil, err
	}
	page.Entries = slices.DeleteFunc(entries, func(e *messages.Entry) bool { return e == nil })
	return page, nil
}

func scanOf(query *messages.Query) Scan {
	scan := Scan{
		PubsubTopic:   query.GetPubsubTopic(),
		ContentTopics: slices.Compact(slices.Sorted(slices.Values(query.GetContentTopics()))),
		Bloom:         query.GetBloom(),
		Start:         max(query.GetStart(), 0),
		End:           max(cmp.Or(query.GetEnd(), math.MaxInt64), 0),
		Order:         orderOf(query),
		Forward:       query.GetForward(),
	}
	seen := make(map[messages.Hash]bool, len(query.GetHashes()))
	for _, raw := range query.GetHashes() {
		if hash := messages.Hash(raw); !seen[hash] {
			seen[hash] = true
			scan.Hashes = append(scan.Hashes, hash)
		}
	}
	return scan
}

func orderOf(query *messages.Query) messages.Order {
	if query.GetPubsubTopic() == messages.MailTopic {
		return messages.Order_ORDER_TIME_HASH
	}
	return query.GetOrder()
}

func pageSize(query *messages.Query) int {
	most := uint32(messages.MaxPageSize)
	if query.GetPubsubTopic() == messages.MailTopic {
		most = messages.MaxMailPageSize
	}
	return int(min(cmp.Or(query.GetLimit(), messages.DefaultPageSize), most))
}

// fitting returns how many of the hits fit in the bytes: at least one, if there is one.
func fitting(hits []hit, bytes int) int {
	for i, h := range hits {
		if bytes -= h.Size; bytes < 0 && i > 0 {
			return i
		}
	}
	return len(hits)
}
