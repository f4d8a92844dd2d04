package postgres

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/wakurouter/wakurouter/store"
)

// rowsPerDelete is the most rows that one transaction deletes, and the size up to
// which a partition is cheap enough to trim row by row.
const rowsPerDelete = 10_000

// Trim drops the partitions that are out of the retention. Where a bound runs
// through a large partition that is at most a third of the archive, that too goes
// whole: early for the bound on bytes, and late for the others. Any other is cut
// exactly. One node trims at a time, and for the rest the call does nothing.
func (b *Backend) Trim(ctx context.Context, retention store.Retention, now time.Time) (removed int64, err error) {
	for more := retention != (store.Retention{}); more && err == nil; {
		var step trimmed
		err = b.writers.do(ctx, func(conn *pgx.Conn) error {
			return pgx.BeginFunc(ctx, conn, func(tx pgx.Tx) (err error) {
				step, err = trimOldest(ctx, tx, retention, now.UnixNano())
				return err
			})
		})
		if err == nil {
			removed, more = removed+step.messages, step.messages > 0 || step.dropped != ""
		}
		if err == nil && step.dropped != "" {
			b.options.Logger.Info("dropped a partition of history", "partition", step.dropped, "messages", step.messages)
		}
	}
	if hasCode(err, codeLockTimeout) {
		err = fmt.Errorf("a partition stays until a backup or another long transaction ends: %w", err)
	}
	return removed, err
}

type trimmed struct {
	messages int64
	dropped  string
}

// excess is how far an archive is beyond its retention.
type excess struct{ before, messages, bytes int64 }

func trimOldest(ctx context.Context, tx pgx.Tx, retention store.Retention, now int64) (step trimmed, err error) {
	var ours bool
	if err := tx.QueryRow(ctx, tryLockTrim).Scan(&ours); err != nil || !ours {
		return step, err
	}
	partitions, err := listPartitions(ctx, tx)
	if err != nil || len(partitions) == 0 {
		return step, err
	}
	var total store.Usage
	for _, p := range partitions {
		total.Messages, total.Bytes = total.Messages+p.Messages, total.Bytes+p.Bytes
	}
	var over excess
	if retention.Age > 0 {
		over.before = max(now-int64(retention.Age), 0)
	}
	if retention.Messages > 0 {
		over.messages = max(total.Messages-retention.Messages, 0)
	}
	if retention.Bytes > 0 {
		over.bytes = max(total.Bytes-retention.Bytes, 0)
	}

	oldest := partitions[0]
	goesWhole := oldest.Messages > rowsPerDelete && oldest.Messages <= total.Messages/3
	// A partition that is still being written may hold more than was counted.
	outnumbered := oldest.Until <= now && (over.messages >= max(oldest.Messages, 1) || over.bytes >= max(oldest.Bytes, 1))
	switch {
	case oldest.Until <= over.before || outnumbered || goesWhole && over.bytes > 0:
		step.dropped = oldest.Name
		step.messages, err = oldest.drop(ctx, tx)
	case !goesWhole && (oldest.Since < over.before || over.messages > 0 || over.bytes > 0):
		step.messages, err = over.delete(ctx, tx, partitions)
	}
	return step, err
}

// deleteOldest numbers the oldest rows of a partition, and deletes those that are
// too old, too many or too large. It reads no more of an index than it may need.
const deleteOldest = `
	WITH oldest AS (
		SELECT e.* FROM pubsub_topics, LATERAL (
			SELECT ctid, time, hash, size FROM %[1]s WHERE pubsub = id AND time < $1 ORDER BY time, hash LIMIT $2
		) e ORDER BY time, hash LIMIT $2
	), numbered AS (
		SELECT ctid, time, row_number() OVER w AS number, sum(size + $3) OVER w - size - $3 AS bytes_before
		FROM oldest WINDOW w AS (ORDER BY time, hash)
	), gone AS (
		DELETE FROM %[1]s WHERE ctid = ANY (ARRAY(
			SELECT ctid FROM numbered WHERE time < $4 OR number <= $5 OR bytes_before < $6))
		RETURNING size
	), tallied AS (
		INSERT INTO tallies SELECT $7, -1, -count(*), -sum(size) FROM gone HAVING count(*) > 0
		ON CONFLICT (partition, stripe) DO UPDATE
		SET messages = tallies.messages + excluded.messages, bytes = tallies.bytes + excluded.bytes
	)
	SELECT count(*) FROM gone`

// delete cuts into the oldest partition that is not empty.
func (over excess) delete(ctx context.Context, tx pgx.Tx, partitions []partition) (removed int64, err error) {
	for len(partitions) > 1 && partitions[0].Messages == 0 {
		partitions = partitions[1:]
	}
	p := partitions[0]
	until, limit := over.before, int64(rowsPerDelete)
	if over.messages > 0 || over.bytes > 0 {
		// Rows that are only too old are left to the next step.
		until, limit = p.Until, min(limit, max(over.messages, over.bytes/rowOverhead+1))
	}
	err = tx.QueryRow(ctx, fmt.Sprintf(deleteOldest, p.table()),
		until, limit, rowOverhead, over.before, over.messages, over.bytes, p.Name).Scan(&removed)
	return removed, err
}

// Older returns about how many entries have an Entry.Time before t.
func (b *Backend) Older(ctx context.Context, t time.Time) (count int64, err error) {
	err = b.writers.do(ctx, func(conn *pgx.Conn) error {
		return conn.QueryRow(ctx, countOlder, t.UnixNano()).Scan(&count)
	})
	return count, err
}

// countOlder takes the tally of each partition, and of the one that the time runs
// through the share of its span.
const countOlder = `
	SELECT coalesce(sum(messages * least(1, ($1::int8 - since)::numeric / (until - since))), 0)::int8
	FROM partitions JOIN tallies ON partition = name WHERE since < $1`
