// Package ranges sums up any range of an archive without reading it all, which is what two
// archives need to find their differences. The sums are only a cache in memory: each run reads
// them from the archive, so no repair, backup or other accident can make them lie.
package ranges

import (
	"bytes"
	"cmp"
	"crypto/subtle"
	"math"

	"github.com/wakurouter/wakurouter/messages"
)

// Item is a stored message, or a place between two. Items are ordered by time, and then by hash.
type Item struct {
	Time int64
	Hash messages.Hash
}

// At returns the place before every item of a time.
func At(unixNanos int64) Item { return Item{Time: unixNanos} }

// Compare returns a negative number if i comes before other, and a positive one if after.
func (i Item) Compare(other Item) int {
	if i.Time != other.Time {
		return cmp.Compare(i.Time, other.Time)
	}
	return bytes.Compare(i.Hash[:], other.Hash[:])
}

// Before reports whether i comes before other.
func (i Item) Before(other Item) bool { return i.Compare(other) < 0 }

// Range has From in it, and ends just before To.
type Range struct{ From, To Item }

// Between returns the range of the times from start to just before end.
func Between(start, end int64) Range { return Range{At(start), At(end)} }

func everything() Range { return Between(0, math.MaxInt64) }

// IsEmpty reports whether no item can be in the range.
func (r Range) IsEmpty() bool { return !r.From.Before(r.To) }

// Has reports whether an item is in the range.
func (r Range) Has(item Item) bool { return !item.Before(r.From) && item.Before(r.To) }

// Covers reports whether all of another range is in this one.
func (r Range) Covers(other Range) bool { return !other.From.Before(r.From) && !r.To.Before(other.To) }

// Within returns the part of the range that is in another.
func (r Range) Within(other Range) Range {
	if r.From.Before(other.From) {
		r.From = other.From
	}
	if other.To.Before(r.To) {
		r.To = other.To
	}
	return r
}

// Sum stands for a set of items.
type Sum struct {
	// Fingerprint is the XOR of their hashes, as Waku's store sync has it.
	Fingerprint messages.Hash
	Count       int64
}

func (s *Sum) add(other Sum) {
	subtle.XORBytes(s.Fingerprint[:], s.Fingerprint[:], other.Fingerprint[:])
	s.Count += other.Count
}

func sumOf(items []Item) (sum Sum) {
	for _, item := range items {
		sum.add(Sum{item.Hash, 1})
	}
	return sum
}

// Lacking returns the items of theirs that are not among ours. Both are in order.
func Lacking(ours, theirs []Item) (lacking []Item) {
	for _, item := range theirs {
		for len(ours) > 0 && ours[0].Before(item) {
			ours = ours[1:]
		}
		if len(ours) == 0 || ours[0] != item {
			lacking = append(lacking, item)
		}
	}
	return lacking
}
