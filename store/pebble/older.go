package pebble

import (
	"context"
	"math/rand/v2"
	"time"
)

// olderSample is how many rows Older reads of a table. An estimate from so many
// is off by less than a hundredth of the shard.
const olderSample = 16 << 10

// Older returns about how many entries have a time before t. It is exact for up
// to 16,000 in each shard, and takes milliseconds however many there are.
func (b *Backend) Older(ctx context.Context, t time.Time) (int64, error) {
	var total int64
	if !t.After(time.Unix(0, 0)) {
		return 0, nil
	}
	before := int64(t.Sub(time.Unix(0, 0))) // which saturates, where UnixNano would overflow
	for _, s := range b.shards {
		count, err := s.older(ctx, before)
		if err != nil {
			return 0, err
		}
		total += count
	}
	return total, nil
}

func (s *shard) older(ctx context.Context, before int64) (count int64, err error) {
	oldest, held := min(s.oldest.Load(), before), s.totals.Load().entries
	err = s.view(ctx, func(r *reader) error {
		count = 0
		r.SetBounds(refOf(oldest, nil).key(nil, tableHeads), refOf(before, nil).key(nil, tableHeads))
		for valid := r.First(); valid && count < olderSample; valid = r.Next() {
			count++
		}
		if count < olderSample {
			return r.Error()
		}
		share, err := r.shareBefore(before)
		count = max(count, int64(share*float64(held)))
		return err
	})
	return count, err
}

// shareBefore samples the table of hashes, where any run of rows is a fair draw.
func (r *reader) shareBefore(before int64) (float64, error) {
	r.enterHashes()
	valid, older := r.SeekGE([]byte{tableHashes, byte(rand.Uint32()), byte(rand.Uint32())}), 0
	for range olderSample {
		if !valid && (r.Error() != nil || !r.First()) {
			return 0, r.Error()
		}
		if len(r.Value()) != timeSize {
			return 0, errMalformedRow
		}
		if readTime(r.Value()) < before {
			older++
		}
		valid = r.Next()
	}
	return float64(older) / olderSample, nil
}
