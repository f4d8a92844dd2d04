package catchup

import (
	"context"
	"encoding/binary"
	"fmt"
	"slices"
	"time"

	"github.com/wakurouter/wakurouter/store"
)

const (
	// day is the longest range that nwaku takes in one query.
	day = int64(24 * time.Hour)

	sumPage = 10_000
)

// sum stands for a set of stored messages.
type sum struct {
	Count int64 `json:"count,omitempty"`
	// Fingerprint is the XOR of the first eight bytes of their hashes.
	Fingerprint uint64 `json:"fingerprint,omitempty"`
}

func (s sum) plus(more sum) sum { return sum{s.Count + more.Count, s.Fingerprint ^ more.Fingerprint} }

func (s sum) with(key store.Key) sum { return s.plus(sum{1, binary.BigEndian.Uint64(key.Hash[:])}) }

// each visits the stored messages from start to just before end.
func (a Archive) each(ctx context.Context, start, end int64, visit func(store.Key)) error {
	for _, shard := range a.Store.Shards() {
		scan := store.Scan{Start: start, End: end, Forward: true, Limit: sumPage}
		for {
			bounded, cancel := context.WithTimeout(ctx, lookUpTimeout)
			matches, err := shard.Scan(bounded, scan)
			cancel()
			if err != nil {
				return fmt.Errorf("cannot read the local history: %w", err)
			}
			for _, match := range matches {
				visit(match.Key)
			}
			if len(matches) < sumPage {
				break
			}
			scan.After = &matches[sumPage-1].Key
		}
	}
	return nil
}

// period is the time from Start to just before End, in Unix nanoseconds.
type period struct {
	Start int64 `json:"start"`
	End   int64 `json:"end"`
}

func (p period) isEmpty() bool { return p.Start >= p.End }

// span is a period of a peer's history that has been listed and copied.
type span struct {
	period
	// Vacant means that the peer had nothing in it. The rest is then unset.
	Vacant bool `json:"vacant,omitempty"`
	// The sum is what the archive then held. A later run believes the span only while that is so.
	sum
	// Doubtful means that the sum does not vouch for all that the peer listed: some
	// was too large, say, or is filed under another time.
	Doubtful bool `json:"doubtful,omitempty"`
	honesty

	// inherited means that an earlier run made it, and this one has not checked it.
	inherited bool
}

// spans are in order, and do not overlap.
type spans []span

// add joins a span to its neighbours, up to a day at a time.
func (all *spans) add(s span) {
	if s.isEmpty() {
		return
	}
	i := slices.IndexFunc(*all, func(other span) bool { return other.Start >= s.End })
	if i < 0 {
		i = len(*all)
	}
	*all = slices.Insert(*all, i, s)
	all.join(i + 1)
	all.join(i)
}

// join makes span i part of the one before it, if it can.
func (all *spans) join(i int) {
	if i == 0 || i >= len(*all) {
		return
	}
	a, b := &(*all)[i-1], (*all)[i]
	if a.End != b.Start || a.Vacant != b.Vacant || !a.Vacant && b.End-a.Start > day {
		return
	}
	a.End, a.sum, a.honesty = b.End, a.sum.plus(b.sum), a.honesty.plus(b.honesty)
	a.Doubtful, a.inherited = a.Doubtful || b.Doubtful, a.inherited || b.inherited
	*all = slices.Delete(*all, i, i+1)
}

// keepWithin drops the spans that end outside a period.
func (all *spans) keepWithin(p period) {
	*all = slices.DeleteFunc(*all, func(s span) bool { return s.End <= p.Start || s.End > p.End })
}

// newestGap returns the last stretch of a period that no span covers. It is empty if there is none.
func (all *spans) newestGap(within period) period {
	for _, s := range slices.Backward(*all) {
		if s.End < within.End {
			return period{max(s.End, within.Start), within.End}
		}
		within.End = min(within.End, s.Start)
	}
	return within
}

func (all *spans) end() int64 {
	if len(*all) == 0 {
		return 0
	}
	return (*all)[len(*all)-1].End
}

// nextInherited returns the index of a span that is still to be checked, or -1.
func (all *spans) nextInherited() int {
	return slices.IndexFunc(*all, func(s span) bool { return s.inherited })
}

// check drops span i unless the archive still holds just what it says.
func (all *spans) check(ctx context.Context, archive Archive, i int) error {
	s := &(*all)[i]
	var held sum
	if !s.Vacant && !s.Doubtful {
		if err := archive.each(ctx, s.Start, s.End, func(key store.Key) { held = held.with(key) }); err != nil {
			return err
		}
	}
	if s.inherited = false; s.Doubtful || held != s.sum {
		*all = slices.Delete(*all, i, i+1)
	}
	return nil
}

// forgetFrom leaves only what is before a time.
func (all *spans) forgetFrom(ctx context.Context, archive Archive, from int64) error {
	i := slices.IndexFunc(*all, func(s span) bool { return s.End > from })
	if i < 0 {
		return nil
	}
	s := (*all)[i]
	var before sum
	var held int64
	if s.Start < from && !s.Vacant {
		if err := archive.each(ctx, s.Start, s.End, func(key store.Key) {
			if held++; key.Time < from {
				before = before.with(key)
			}
		}); err != nil {
			return err
		}
	}
	*all = (*all)[:i]
	if held >= s.Count { // or else the new sum would vouch for what has been trimmed
		s.End, s.sum, s.honesty = from, before, honesty{Rows: min(s.Rows-s.Lies, before.Count)}
		all.add(s)
	}
	return nil
}
