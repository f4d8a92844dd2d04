package postgres

import (
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
)

// A partition spans a power of two of hours: about an eighth of the age of the
// archive, or of its messages' age if that is more. So any retention comes to about
// eight partitions, and timestamps strewn over decades to under a hundred.
const (
	narrowestSpan = int64(time.Hour)
	widestNewSpan = 256 * narrowestSpan
	spansPerAge   = 8
)

// Making or dropping a table holds up everyone, so a trickle of backdated messages
// must not cause it. A partition is young for an hour, and while it is young and
// small it is not dropped. Once a few of those lie sparse in the past, the next
// takes the whole gap between its neighbours, and soon no gap is left.
const (
	youngFor    = int64(time.Hour)
	sparseBelow = 1000 // messages
	mostSparse  = 4
)

// partition holds the entries with Since <= time < Until.
type partition struct {
	Name                  string
	Since, Until, Created int64
	// Gone says that someone dropped or detached the table. It then holds nothing.
	Gone     bool
	Messages int64
	// Weight is the size of the entries, each with rowOverhead. WeightWritten
	// includes those that were deleted, and Files is the size on disk.
	Weight, WeightWritten, Files int64
}

// young is also false for one that was made by a clock that was far ahead.
func (p partition) young(now int64) bool { return max(now-p.Created, p.Created-now) < youngFor }

func (p partition) holds(at int64) bool { return p.Since <= at && at < p.Until }

func (p partition) table() string { return pgx.Identifier{p.Name}.Sanitize() }

const attachedTables = `
	SELECT oid, relname::text AS name FROM pg_inherits JOIN pg_class ON oid = inhrelid WHERE inhparent = 'entries'::regclass`

// selectPartitions tells writes from deletions by the stripe, which is negative for those.
const selectPartitions = `
	SELECT name, since, until, created, oid IS NULL, coalesce(messages, 0), coalesce(weight, 0), coalesce(written, 0),
		coalesce(pg_total_relation_size(oid), 0)
	FROM partitions LEFT JOIN (` + attachedTables + `) attached USING (name), LATERAL (
		SELECT sum(messages)::int8 AS messages, sum(bytes + messages * $1)::int8 AS weight,
			sum(bytes + messages * $1) FILTER (WHERE stripe >= 0)::int8 AS written
		FROM tallies WHERE partition = name AND oid IS NOT NULL) tallied
	ORDER BY since`

// listPartitions returns the partitions, oldest first.
func listPartitions(ctx context.Context, conn *pgx.Conn) ([]partition, error) {
	rows, _ := conn.Query(ctx, selectPartitions, rowOverhead)
	return pgx.CollectRows(rows, pgx.RowToStructByPos[partition])
}

const forgetGone = `
	WITH gone AS (DELETE FROM partitions WHERE name NOT IN (SELECT name FROM (` + attachedTables + `) attached) RETURNING name),
	tallied AS (DELETE FROM tallies WHERE partition IN (SELECT name FROM gone) RETURNING messages)
	SELECT ARRAY(SELECT name FROM gone), coalesce(sum(messages), 0)::int8 FROM tallied`

// mendPartitions is listPartitions, after it has struck off those that are gone.
func (b *Backend) mendPartitions(ctx context.Context, tx pgx.Tx) ([]partition, error) {
	partitions, err := listPartitions(ctx, tx.Conn())
	if err != nil || !slices.ContainsFunc(partitions, func(p partition) bool { return p.Gone }) {
		return partitions, err
	}
	if _, err := tx.Exec(ctx, lockSchema); err != nil {
		return nil, err
	}
	var gone []string
	var lost int64
	if err := tx.QueryRow(ctx, forgetGone).Scan(&gone, &lost); err != nil {
		return nil, err
	}
	if len(gone) > 0 {
		b.options.Logger.Warn("partitions of history were removed by hand", "partitions", gone, "messages", lost)
	}
	return listPartitions(ctx, tx.Conn())
}

// partitionFor returns a partition for a time that none of the others holds.
func partitionFor(at, now int64, others []partition) partition {
	var archiveAge int64
	var sparse int
	for _, other := range others {
		archiveAge = max(archiveAge, now-other.Created)
		if other.young(now) && other.Until <= now && other.Messages < sparseBelow {
			sparse++
		}
	}
	span := narrowestSpan
	for span < max(min(archiveAge/spansPerAge, widestNewSpan), (now-at)/spansPerAge, (at-now)/spansPerAge) {
		span *= 2
	}
	p := partition{Since: at - at%span, Created: now}
	p.Until = p.Since + min(span, math.MaxInt64-p.Since)
	if hourBegan := now - now%narrowestSpan; sparse >= mostSparse && at < hourBegan {
		p.Since, p.Until = 0, hourBegan
	}
	for _, other := range others {
		if other.Until <= at {
			p.Since = max(p.Since, other.Until)
		} else {
			p.Until = min(p.Until, other.Since)
		}
	}
	p.Name = "entries_" + time.Unix(0, p.Since).UTC().Format("20060102_15")
	return p
}

// createPartitions sees to it that each of the times has a partition. Each is
// committed alone, so that a batch that needs many gets further with each try.
func (b *Backend) createPartitions(ctx context.Context, times []int64) (err error) {
	for done := false; !done && err == nil; {
		err = b.writers.transact(ctx, func(tx pgx.Tx) error {
			if _, err := tx.Exec(ctx, commitLocally+"; "+lockSchema); err != nil {
				return err
			}
			existing, err := b.mendPartitions(ctx, tx)
			if err != nil {
				return err
			}
			homeless := slices.IndexFunc(times, func(at int64) bool {
				return at < math.MaxInt64 && !slices.ContainsFunc(existing, func(p partition) bool { return p.holds(at) })
			})
			if done = homeless < 0; done {
				return nil
			}
			return partitionFor(times[homeless], b.options.now().UnixNano(), existing).create(ctx, tx)
		})
	}
	return err
}

// freeName adds a number to a name that is taken, as by a table that was detached.
const freeName = `
	SELECT name FROM generate_series(1, 1000) number, concat($1::text, '_' || nullif(number, 1)) name
	WHERE NOT EXISTS (SELECT FROM pg_class WHERE relname = name::name AND relnamespace = 'wakurouter'::regnamespace)
	ORDER BY number LIMIT 1`

// create attaches a table, since CREATE TABLE … PARTITION OF would block queries.
func (p partition) create(ctx context.Context, tx pgx.Tx) error {
	if err := tx.QueryRow(ctx, freeName, p.Name).Scan(&p.Name); err != nil {
		return err
	}
	_, err := tx.Exec(ctx, fmt.Sprintf(`
		CREATE TABLE %[1]s (LIKE entries INCLUDING STORAGE);
		ALTER TABLE entries ATTACH PARTITION %[1]s FOR VALUES FROM (%d) TO (%d)`, p.table(), p.Since, p.Until))
	if err == nil {
		_, err = tx.Exec(ctx, `INSERT INTO partitions VALUES ($1, $2, $3, $4)`, p.Name, p.Since, p.Until, p.Created)
	}
	return err
}

// drop removes the partition and returns how many entries it held. It needs the
// whole table for a moment, and gives up soon if it cannot have it, because all
// queries and writes line up behind it meanwhile.
func (p partition) drop(ctx context.Context, tx pgx.Tx) (removed int64, err error) {
	var batch pgx.Batch
	batch.Queue(`DELETE FROM partitions WHERE name = $1`, p.Name)
	batch.Queue(`WITH gone AS (DELETE FROM tallies WHERE partition = $1 RETURNING messages)
		SELECT coalesce(sum(messages), 0)::int8 FROM gone`, p.Name).
		QueryRow(func(row pgx.Row) error { return row.Scan(&removed) })
	if _, err = tx.Exec(ctx, `SET LOCAL lock_timeout = '250ms'; `+lockSchema+`; DROP TABLE `+p.table()); err == nil {
		err = tx.SendBatch(ctx, &batch).Close()
	}
	return removed, err
}
