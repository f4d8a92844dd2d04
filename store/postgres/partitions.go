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

// partition holds the entries with Since <= time < Until.
type partition struct {
	Name                  string
	Since, Until, Created int64
	Messages, Bytes       int64
}

func (p partition) table() string { return pgx.Identifier{p.Name}.Sanitize() }

// listPartitions returns the partitions, oldest first.
func listPartitions(ctx context.Context, tx pgx.Tx) ([]partition, error) {
	rows, _ := tx.Query(ctx, `
		SELECT name, since, until, created,
			coalesce(sum(messages), 0)::int8, coalesce(sum(bytes + messages * $1), 0)::int8
		FROM partitions LEFT JOIN tallies ON partition = name GROUP BY name ORDER BY since`, rowOverhead)
	return pgx.CollectRows(rows, pgx.RowToStructByPos[partition])
}

// partitionFor returns a partition for a time that none of the others holds.
func partitionFor(at, now int64, others []partition) partition {
	var archiveAge int64
	for _, other := range others {
		archiveAge = max(archiveAge, now-other.Created)
	}
	span := narrowestSpan
	for span < max(min(archiveAge/spansPerAge, widestNewSpan), (now-at)/spansPerAge, (at-now)/spansPerAge) {
		span *= 2
	}
	p := partition{Since: at - at%span, Created: now}
	p.Until = p.Since + min(span, math.MaxInt64-p.Since)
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
func createPartitions(ctx context.Context, conn *pgx.Conn, times []int64, now int64) error {
	for done := false; !done; {
		err := pgx.BeginFunc(ctx, conn, func(tx pgx.Tx) error {
			if _, err := tx.Exec(ctx, lockSchema); err != nil {
				return err
			}
			existing, err := listPartitions(ctx, tx)
			if err != nil {
				return err
			}
			homeless := slices.IndexFunc(times, func(at int64) bool {
				return at < math.MaxInt64 && !slices.ContainsFunc(existing, func(p partition) bool { return p.Since <= at && at < p.Until })
			})
			if done = homeless < 0; done {
				return nil
			}
			return partitionFor(times[homeless], now, existing).create(ctx, tx)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// create attaches a table, since CREATE TABLE … PARTITION OF would block queries.
func (p partition) create(ctx context.Context, tx pgx.Tx) error {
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
