package catchup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/transport/client"
)

const (
	maxPages = 1_000_000
	// maxUnsettled bounds the rows that wait for a span, which only pages without timestamps reach.
	maxUnsettled = 1 << 17
)

// descent lists up to a day of a peer's history, newest first and all topics abreast, and
// copies what is missing. It goes a page at a time, so it can go on over another connection.
type descent struct {
	period
	to      Archive
	address string
	tracks  []*track
	// settled is the time from which on all has been put in spans.
	settled int64
	// unsettled are the rows that are listed and in no span. overflowed means that some were let go.
	unsettled  map[messages.Hash]sighting
	overflowed bool

	pages     int
	foundRows bool
	// honesty counts what has been listed, until its owner takes the count over.
	honesty honesty
}

// track is the way through one pubsub topic.
type track struct {
	topic  string
	cursor *messages.Cursor
	// reached is the time from which on all has been listed.
	reached int64
	barren  barrenRun
}

func newDescent(to Archive, address string, p period) *descent {
	d := &descent{period: p, to: to, address: address, settled: p.End, unsettled: map[messages.Hash]sighting{}}
	for _, topic := range to.Topics {
		d.tracks = append(d.tracks, &track{topic: topic, reached: p.End})
	}
	return d
}

func (d *descent) isDone() bool { return d.settled <= d.Start }

func (d *descent) hindmost() *track {
	return slices.MaxFunc(d.tracks, func(a, b *track) int { return cmp.Compare(a.reached, b.reached) })
}

// step copies one page. After an error it can be called again.
func (d *descent) step(ctx context.Context, from Source) (harvest, error) {
	if len(d.tracks) == 0 {
		return harvest{}, nil
	}
	t := d.hindmost()
	page, err := onePage(ctx, from, &messages.Query{PubsubTopic: t.topic, Start: d.Start, End: d.End, Cursor: t.cursor, HashesOnly: true})
	if err != nil {
		return harvest{}, err
	}
	h, err := intake{to: d.to, from: from, address: d.address, topic: t.topic, start: d.Start, end: d.End, mindsTrims: true}.take(ctx, page)
	if start, is := errors.AsType[overtaken](err); is { // the next step asks for the page again
		d.Start = min(int64(start), d.End)
		return h, nil
	}
	if err != nil {
		return h, err
	}
	fruitful := false // a circle of pages comes back to rows that are still unsettled
	for hash, row := range h.rows {
		_, repeated := d.unsettled[hash]
		fruitful = fruitful || row.isReal() && !repeated
	}
	if len(d.unsettled) > maxUnsettled {
		clear(d.unsettled)
		d.overflowed = true
	}
	maps.Copy(d.unsettled, h.rows)
	d.honesty, d.foundRows = d.honesty.plus(h.honesty()), d.foundRows || len(h.rows) > 0
	if d.pages++; d.pages >= maxPages {
		return h, fmt.Errorf("%w: there are over %d", client.ErrEndlessHistory, maxPages)
	}
	if t.cursor = page.Next; t.cursor == nil {
		d.tracks = slices.DeleteFunc(d.tracks, func(other *track) bool { return other == t })
		return h, nil
	}
	if oldest, known := d.oldestTimestamp(ctx, h); known {
		t.reached = min(t.reached, oldest+1) // the next page may have more of that nanosecond
	}
	return h, t.barren.add(fruitful)
}

// oldestTimestamp says how far a page reaches. The time of a message without a timestamp
// says nothing, since the peer has another.
func (d *descent) oldestTimestamp(ctx context.Context, h harvest) (at int64, known bool) {
	var oldest messages.Hash
	at = math.MaxInt64
	for hash, row := range h.rows {
		if row.at != 0 && row.at < at {
			oldest, at = hash, row.at
		}
	}
	if at >= d.End {
		return 0, false
	}
	ctx, cancel := context.WithTimeout(ctx, lookUpTimeout)
	defer cancel()
	for _, shard := range d.to.Store.Shards() {
		matches, err := shard.Scan(ctx, store.Scan{Hashes: []messages.Hash{oldest}, End: math.MaxInt64, Forward: true, Limit: 1})
		if err == nil && len(matches) > 0 {
			entries, err := shard.Load(ctx, matches)
			return at, err == nil && entries[0].GetMessage().GetTimestamp() != 0
		}
	}
	return 0, false
}

// settle returns the span that every track has passed since the last call, as far as it is
// before a time. It may be empty.
func (d *descent) settle(ctx context.Context, before int64) (span, error) {
	reached := d.Start
	if len(d.tracks) > 0 {
		reached = max(reached, d.hindmost().reached)
	}
	if reached >= d.settled {
		return span{}, nil
	}
	s := span{period: period{reached, min(d.settled, before)}, Doubtful: d.overflowed}
	if err := d.to.each(ctx, reached, d.settled, func(key store.Key) {
		if delete(d.unsettled, key.Hash); key.Time < before {
			s.sum = s.with(key)
		}
	}); err != nil {
		return span{}, err
	}
	d.settled = reached
	maps.DeleteFunc(d.unsettled, func(_ messages.Hash, row sighting) bool {
		if row.at != 0 && row.at < reached && !d.isDone() {
			return false
		}
		// nwaku also lists the nanosecond at which a range ends.
		excused := row.flaw == falseHash || row.flaw == invalid || row.at == d.End
		s.Doubtful = s.Doubtful || !excused
		return true
	})
	return s, nil
}
