package postgres

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/wakurouter/wakurouter/store"
)

// rowOverhead is about the disk that a small row and its index entries take beyond
// the entry's own size. BenchmarkArchive measures it.
const rowOverhead = 1300

// bytes estimates the disk that the partition's entries take. How well they fill
// their pages depends on their size, which only the files can tell. But files do
// not shrink, so deleted rows take their share off. Once that space is used again
// the share says too little, and the weight is nearer the truth.
func (p partition) bytes() int64 {
	if p.Weight <= 0 {
		return 0
	}
	return max(p.Weight, int64(float64(p.Files)*float64(p.Weight)/float64(p.WeightWritten)))
}

func usageOf(partitions []partition) (usage store.Usage) {
	for _, p := range partitions {
		usage.Messages, usage.Bytes = usage.Messages+p.Messages, usage.Bytes+p.bytes()
	}
	return usage
}

// mostCounted is how many rows Older counts in one partition, before it guesses.
const mostCounted = 50_000

// countRange counts the rows from $1 until $2, up to $4 of them. It also gives the
// first and the last time of all the rows from $1 until $3.
const countRange = `
	SELECT (SELECT count(*) FROM (
			SELECT FROM pubsub_topics, LATERAL (
				SELECT FROM entries WHERE pubsub = id AND time >= $1 AND time < $2 ORDER BY time LIMIT $4) e LIMIT $4) counted),
		coalesce(min((SELECT time FROM entries WHERE pubsub = id AND time >= $1 AND time < $3 ORDER BY time LIMIT 1)), 0),
		coalesce(max((SELECT time FROM entries WHERE pubsub = id AND time >= $1 AND time < $3 ORDER BY time DESC LIMIT 1)), 0)
	FROM pubsub_topics`

// Older returns about how many entries have an Entry.Time before t. It is exact,
// unless t runs through a large partition.
func (b *Backend) Older(ctx context.Context, t time.Time) (count int64, err error) {
	before := t.UnixNano()
	err = b.writers.do(ctx, func(conn *pgx.Conn) error {
		partitions, err := listPartitions(ctx, conn)
		count = 0
		for _, p := range partitions {
			older := p.Messages
			switch {
			case before <= p.Since:
				older = 0
			case before < p.Until && older > 0:
				older, err = p.older(ctx, conn, before)
			}
			count += older
		}
		return err
	})
	return count, err
}

func (p partition) older(ctx context.Context, conn *pgx.Conn, before int64) (count int64, err error) {
	var first, last int64
	err = conn.QueryRow(ctx, countRange, p.Since, before, p.Until, mostCounted).Scan(&count, &first, &last)
	if count == mostCounted {
		share := min(1, float64(before-first)/float64(last-first+1))
		count = max(count, int64(share*float64(p.Messages)))
	}
	return count, err
}
