package postgres

import (
	"context"
	"encoding/binary"
	"fmt"
	"math"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

// rowsPerSeek is about how many rows can be sifted in the time of one seek.
const rowsPerSeek = 32

func inBloom(bloom []byte, id int64) bool {
	return id>>32 == 0 && messages.BloomMatches(bloom, [4]byte(binary.BigEndian.AppendUint32(nil, uint32(id))))
}

// andInBloom is messages.BloomMatches as a condition on the column "topic".
func (s *statement) andInBloom() string {
	if len(s.Bloom) == 0 {
		return ""
	}
	bloom := s.param(s.Bloom, "bytea")
	var bits [3]string
	for i := range bits {
		bits[i] = fmt.Sprintf("((topic >> %d & 255) | ((topic >> %d & 1) << 8))", 24-8*i, i)
	}
	condition := " AND topic >> 32 = 0"
	for i, bit := range bits {
		condition += fmt.Sprintf(" AND (get_bit(%s, %s) = 1", bloom, bit)
		for _, later := range bits[i+1:] {
			condition += fmt.Sprintf(" OR %s / 8 = %s / 8", bit, later)
		}
		condition += ")"
	}
	return condition
}

// scanBloom finds envelopes by a bloom filter. Sifting all of them in order is
// quick when many match. Listing the stored topics and merging those that match is
// quick when topics are few. It takes turns at both, each time for longer, until
// one gets there.
func scanBloom(ctx context.Context, conn *pgx.Conn, scan store.Scan) ([]store.Match, error) {
	var topics []int64
	listed := int64(-1)
	for budget := int64(4*scan.Limit + 1024); ; budget *= 4 {
		q := newStatement(scan)
		matches, err := q.run(ctx, conn, q.sift(budget))
		if err != nil || len(matches) == 0 || matches[len(matches)-1].Size > 0 {
			return matches, err
		}

		rows, _ := conn.Query(ctx, listMailTopics, listed, int64(math.MaxUint32), budget/rowsPerSeek)
		more, err := pgx.CollectRows(rows, pgx.RowTo[int64])
		if err != nil {
			return nil, err
		}
		topics = append(topics, more...)
		if int64(len(more)) == budget/rowsPerSeek {
			listed = more[len(more)-1]
			continue
		}
		if topics = slices.DeleteFunc(topics, func(id int64) bool { return !inBloom(scan.Bloom, id) }); len(topics) == 0 {
			return nil, nil
		}
		q = newStatement(scan)
		return q.run(ctx, conn, q.walk(topics))
	}
}

// sift returns the SQL that tests envelopes in order. If the budget of rows runs
// out before the page or the range does, the last match has size zero.
func (s *statement) sift(budget int64) string {
	last := s.number(budget)
	return fmt.Sprintf(`
		SELECT clock, digest, hash, CASE WHEN number < %[1]s THEN size ELSE 0 END, time FROM (
			SELECT *, row_number() OVER () AS number FROM (
				SELECT %s, topic FROM entries WHERE pubsub = %s AND %s %s LIMIT %[1]s) e
		) e WHERE number = %[1]s OR (true %[6]s) LIMIT %s`,
		last, s.columns(), s.number(mailID), s.bounds(), s.orderBy(s.key...), s.andInBloom(), s.number(int64(s.Limit)))
}

// listMailTopics hops from each stored topic to the next.
const listMailTopics = `
	WITH RECURSIVE hops (id) AS (
		SELECT $1::int8
		UNION ALL
		SELECT (SELECT topic FROM entries WHERE topic > id AND topic <= $2 ORDER BY topic LIMIT 1) FROM hops WHERE id IS NOT NULL
	)
	SELECT id FROM hops WHERE id > $1 LIMIT $3`
