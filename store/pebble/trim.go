package pebble

import (
	"context"
	"errors"
	"math"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/wakurouter/wakurouter/store"
)

const (
	// trimStep is how many entries go in one batch, which an Append may wait for.
	trimStep = 256
	// liveShare is the part of a size limit that entries may fill. The rest is
	// for trimmed entries whose disk is not back yet; see reclaim.
	liveShare = 0.85
)

// Trim implements store.Backend. The disk comes back in the background.
func (b *Backend) Trim(ctx context.Context, retention store.Retention, now time.Time) (int64, error) {
	b.trimming.Lock()
	defer b.trimming.Unlock()
	b.checkBound(retention.Bytes)

	var held totals
	queues := make([]*trimQueue, len(b.shards))
	for i, s := range b.shards {
		queues[i] = &trimQueue{shard: s, share: *s.totals.Load()}
		held = held.plus(queues[i].share)
	}
	cutoff, limit := bounds(retention, now)
	tooMuch := func() bool { return held.entries > limit.entries || held.weight > limit.weight }

	for cutoff > 0 || tooMuch() {
		var oldest *trimQueue
		for _, q := range queues {
			if q.fill(ctx) && (oldest == nil || q.next().time < oldest.next().time) {
				oldest = q
			}
			if q.err != nil {
				// The other shards must not pay for what this one cannot give up.
				held, q.share = held.minus(q.share), totals{}
			}
		}
		if oldest == nil || oldest.next().time >= cutoff && !tooMuch() {
			break
		}
		gone := oldest.next().totals()
		held, oldest.share = held.minus(gone), oldest.share.minus(gone)
		oldest.doomed++
	}

	var removed int64
	var err error
	for _, q := range queues {
		q.flush(ctx)
		removed, err = removed+q.removed, errors.Join(err, q.err)
	}
	return removed, err
}

// bounds returns the time of the oldest entry that may stay, and how much may.
func bounds(retention store.Retention, now time.Time) (cutoff int64, limit totals) {
	limit = totals{math.MaxInt64, math.MaxInt64}
	if retention.Age > 0 {
		cutoff = now.UnixNano() - int64(retention.Age)
	}
	if retention.Messages > 0 {
		limit.entries = retention.Messages
	}
	if retention.Bytes > 0 {
		limit.weight = int64(liveShare * float64(retention.Bytes))
	}
	return cutoff, limit
}

// trimQueue is the old end of one shard during a trim.
type trimQueue struct {
	*shard
	// share is what the shard adds to the size of the archive.
	share totals
	// heads are the shard's oldest, of which the first are doomed to go.
	heads   []head
	doomed  int
	drained bool

	removed int64
	err     error
}

func (q *trimQueue) next() *head { return &q.heads[q.doomed] }

// fill reports whether there is a next entry, and reads more if it has to.
func (q *trimQueue) fill(ctx context.Context) bool {
	if q.doomed == len(q.heads) && !q.drained && q.err == nil {
		// Most trims find little or nothing to do, so start small.
		count := min(1+4*len(q.heads), trimStep)
		if q.flush(ctx); q.err == nil {
			q.err = q.write(ctx, func(e *engine) (err error) {
				q.heads, err = q.oldestHeads(e, count)
				return err
			})
		}
		q.drained = len(q.heads) < count
	}
	return q.err == nil && q.doomed < len(q.heads)
}

// flush removes the doomed entries.
func (q *trimQueue) flush(ctx context.Context) {
	if q.doomed > 0 && q.err == nil {
		q.err = q.write(ctx, func(e *engine) error {
			// Read again, in case still older ones have been appended meanwhile.
			heads, err := q.oldestHeads(e, q.doomed)
			if err == nil && len(heads) > 0 {
				err = q.remove(e, heads)
			}
			if err == nil {
				q.removed += int64(len(heads))
			}
			return err
		})
	}
	q.heads, q.doomed = nil, 0
}

// oldestHeads returns up to count heads. The caller holds s.writing.
func (s *shard) oldestHeads(e *engine, count int) (heads []head, err error) {
	err = e.view(func(r *reader) error {
		r.SetBounds(refOf(s.oldest.Load(), nil).key(nil, tableHeads), []byte{tableHeads + 1})
		for valid := r.First(); valid && len(heads) < count; valid = r.Next() {
			if len(r.Key()) != 1+refSize {
				return errMalformedRow
			}
			h, err := decodeHead(ref(r.Key()[1:]), r.Value())
			if err != nil {
				return err
			}
			heads = append(heads, h)
		}
		return r.Error()
	})
	if err == nil && len(heads) == 0 {
		s.oldest.Store(math.MaxInt64)
	} else if err == nil {
		s.oldest.Store(heads[0].time)
	}
	return heads, err
}

// remove deletes the shard's oldest entries. It need not sync: if a crash
// brings them back, they come back whole, and the next trim takes them.
func (s *shard) remove(e *engine, heads []head) (err error) {
	batch := e.NewBatch()
	defer batch.Close()
	var gone totals
	for i := range heads {
		eachIndexRow(&heads[i], func(key, _ []byte) { err = errors.Join(err, batch.Delete(key, nil)) })
		gone = gone.plus(heads[i].totals())
	}
	first, last := heads[0].ref(), heads[len(heads)-1].ref()
	for _, table := range []byte{tableBodies, tableHeads} {
		err = errors.Join(err, batch.DeleteRange(first.key(nil, table), append(last.key(nil, table), 0), nil))
	}
	if err != nil {
		return err
	}
	if err := s.commit(e, batch, s.totals.Load().minus(gone), pebble.NoSync); err != nil {
		return err
	}
	s.oldest.Store(last.time())
	s.addGarbage(gone.weight)
	return nil
}
