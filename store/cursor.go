package store

import (
	"context"
	"math"
	"slices"

	"github.com/wakurouter/wakurouter/messages"
)

// lookalikesPerRead bounds the payloads held while a digest cursor is resolved.
const lookalikesPerRead = 16

func cursorAt(key Key, query *messages.Query) *messages.Cursor {
	cursor := &messages.Cursor{Hash: slices.Clone(key.Hash[:])}
	if query.GetPubsubTopic() == messages.MailTopic {
		cursor.Time = key.Time
	}
	return cursor
}

// resolve returns the place of the query's cursor in the query's order. The
// entry that it names need not pass the query's filters.
func resolve(ctx context.Context, shards []Shard, query *messages.Query) (Key, error) {
	cursor := query.GetCursor()
	scan := Scan{End: math.MaxInt64, Order: orderOf(query), Forward: query.GetForward(), Limit: 1}
	if query.GetPubsubTopic() == messages.MailTopic {
		scan.PubsubTopic = messages.MailTopic
	}
	byHash := len(cursor.Hash) > 0
	switch {
	case byHash && cursor.Time != 0 && scan.Order == messages.Order_ORDER_TIME_HASH:
		return Key{Time: max(cursor.Time, 0), Hash: messages.Hash(cursor.Hash)}, nil
	case byHash:
		scan.Hashes = []messages.Hash{messages.Hash(cursor.Hash)}
		hits, err := scatter(ctx, shards, scan)
		if err != nil || len(hits) == 0 {
			return Key{}, orUnknown(err)
		}
		return hits[0].Key, nil
	case scan.Order == messages.Order_ORDER_TIME_HASH:
		return Key{}, messages.Failf(messages.Code_CODE_INVALID_CURSOR, "this order needs a cursor by hash")
	default:
		return resolveDigest(ctx, shards, scan, cursor)
	}
}

// resolveDigest finds the entry that fits a digest cursor best. A payload that
// was sent more than once has lookalikes; of equals it takes the first in the
// walk, so that a vague cursor repeats a message rather than skips one.
func resolveDigest(ctx context.Context, shards []Shard, scan Scan, cursor *messages.Cursor) (Key, error) {
	const longest = int64(1e9)
	tolerance := min(max(cursor.Tolerance, 0), longest)
	at := min(max(cursor.Time, 0), math.MaxInt64-longest-1)
	scan.Start, scan.End = max(at-tolerance, 0), at+tolerance+1
	scan.Digest, scan.Limit = (*messages.Hash)(cursor.Digest), lookalikesPerRead

	var best *Key
	var bestMisfit []int64
	for {
		hits, err := scatter(ctx, shards, scan)
		if err != nil {
			return Key{}, err
		}
		if best == nil && len(hits) == 1 {
			return hits[0].Key, nil
		}
		entries, err := load(ctx, shards, hits)
		if err != nil {
			return Key{}, err
		}
		for i, entry := range entries {
			if entry == nil {
				continue
			}
			if m := misfit(cursor, hits[i].Key, entry); best == nil || slices.Compare(m, bestMisfit) < 0 {
				best, bestMisfit = &hits[i].Key, m
			}
		}
		if len(hits) < scan.Limit || best != nil && slices.Max(bestMisfit) == 0 {
			break
		}
		scan.After = &hits[len(hits)-1].Key
	}
	if best == nil {
		return Key{}, orUnknown(nil)
	}
	return *best, nil
}

// misfit says how an entry differs from a cursor, the weightiest way first.
func misfit(cursor *messages.Cursor, key Key, entry *messages.Entry) []int64 {
	differences := []int64{0, 0, max(key.Time-cursor.Time, cursor.Time-key.Time)}
	if cursor.PubsubTopic != "" && cursor.PubsubTopic != entry.GetPubsubTopic() {
		differences[0] = 1
	}
	if cursor.ReceivedAt != entry.GetReceivedAt() {
		differences[1] = 1
	}
	return differences
}

func orUnknown(err error) error {
	if err != nil {
		return err
	}
	return messages.Failf(messages.Code_CODE_INVALID_CURSOR, "cursor names no stored message: it is unknown or has expired")
}
