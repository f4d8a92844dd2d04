package postgres

import (
	"context"
	"fmt"
	"math"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/wakurouter/wakurouter/store"
)

const (
	// rowsPerDelete is the most rows that one statement deletes, and the size up to
	// which a partition is cheap enough to trim row by row.
	rowsPerDelete = 10_000
	// smallBytes is the most disk that is held back by not dropping a young partition.
	smallBytes = 64 << 20
)

// Trim drops the partitions that are out of the retention. Where a bound runs
// through a large partition that is at most a third of the archive, that too goes
// whole: early for the bound on bytes, and late for the others. Any other is cut
// exactly. One node trims at a time, and for the rest the call does nothing.
func (b *Backend) Trim(ctx context.Context, retention store.Retention, now time.Time) (removed int64, err error) {
	for step := (trimmed{more: retention != store.Retention{}}); step.more && err == nil; {
		from := step.next
		err = b.writers.transact(ctx, func(tx pgx.Tx) (err error) {
			step, err = b.trimOldest(ctx, tx, retention, from, now.UnixNano())
			return err
		})
		if err == nil {
			removed += step.messages
		}
		if err == nil && step.dropped != "" {
			b.options.Logger.Info("dropped a partition of history", "partition", step.dropped, "messages", step.messages)
		}
	}
	if hasCode(err, codeLockTimeout) {
		err = fmt.Errorf("a partition stays until a backup, a vacuum or another long transaction ends: %w", err)
	}
	return removed, err
}

// trimmed is what one transaction of a trim did.
type trimmed struct {
	messages int64
	dropped  string
	// more says to go on, with the partitions from the time next. A trim never turns
	// back, so that backdated writes cannot keep it from the later ones.
	more bool
	next int64
}

// excess is how far partitions are beyond a retention.
type excess struct{ before, messages, bytes int64 }

func excessOf(total store.Usage, retention store.Retention, now int64) (over excess) {
	if retention.Age > 0 {
		over.before = max(now-int64(retention.Age), 0)
	}
	if retention.Messages > 0 {
		over.messages = max(total.Messages-retention.Messages, 0)
	}
	if retention.Bytes > 0 {
		over.bytes = max(total.Bytes-retention.Bytes, 0)
	}
	return over
}

// trimOldest drops or cuts the first partition that needs it, of those from a time on.
func (b *Backend) trimOldest(ctx context.Context, tx pgx.Tx, retention store.Retention, from, now int64) (step trimmed, err error) {
	var ours bool
	if err := tx.QueryRow(ctx, tryLockTrim).Scan(&ours); err != nil || !ours {
		return step, err
	}
	if _, err := tx.Exec(ctx, commitLocally); err != nil {
		return step, err
	}
	partitions, err := b.mendPartitions(ctx, tx)
	for i, p := range partitions {
		if p.Since < from {
			continue
		}
		total := usageOf(partitions[i:])
		over := excessOf(total, retention, now)
		if p.Since >= over.before && over.messages == 0 && over.bytes == 0 {
			break
		}
		goesWhole := p.Messages > rowsPerDelete && p.Messages <= total.Messages/3
		// A partition that is still being written may hold more than was counted.
		outnumbered := p.Until <= now && (over.messages >= max(p.Messages, 1) || over.bytes >= max(p.bytes(), 1))
		spared := p.young(now) && p.Messages <= rowsPerDelete && p.bytes() <= smallBytes
		// One that took a whole gap may be too wide to wait for.
		overdue := p.Since < over.before && p.Until-over.before > max(narrowestSpan, int64(retention.Age)/3)
		step = trimmed{more: true, next: p.Until}
		switch {
		case !spared && (p.Until <= over.before || outnumbered || goesWhole && over.bytes > 0):
			step.dropped = p.Name
			step.messages, err = p.drop(ctx, tx)
			return step, err
		case goesWhole && !overdue:
			return trimmed{}, nil
		case p.Messages > 0:
			if step.messages, err = p.cut(ctx, tx, over); step.messages >= rowsPerDelete {
				step.next = p.Since
			}
			return step, err
		}
	}
	return trimmed{}, err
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

// cut deletes the oldest rows: first for the bounds on count and bytes, and then for age.
func (p partition) cut(ctx context.Context, tx pgx.Tx, over excess) (removed int64, err error) {
	weight := int64(math.Ceil(float64(over.bytes) * float64(p.Weight) / float64(max(p.bytes(), 1))))
	deleteUpTo := func(until, limit, messages, weight int64) (deleted int64) {
		err = tx.QueryRow(ctx, fmt.Sprintf(deleteOldest, p.table()),
			until, limit, rowOverhead, over.before, messages, weight, p.Name).Scan(&deleted)
		return deleted
	}
	if over.messages > 0 || weight > 0 {
		removed = deleteUpTo(p.Until, min(rowsPerDelete, max(over.messages, weight/rowOverhead+1)), over.messages, weight)
	}
	if err == nil && p.Since < over.before {
		removed += deleteUpTo(over.before, rowsPerDelete, 0, 0)
	}
	return removed, err
}
