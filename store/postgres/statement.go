package postgres

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

// statement builds the SQL of a scan. Every value is a parameter, so the text
// depends only on the scan's shape, and is planned once for each connection.
//
// A stream is the entries that share a value of the column "pubsub" or "topic".
// An index holds each stream in each order, and a scan merges the heads of streams.
type statement struct {
	store.Scan
	args []any
	// clock is the column that Key.Time comes from, and key all those of the order.
	clock string
	key   []string
}

func newStatement(scan store.Scan) *statement {
	s := &statement{Scan: scan, key: []string{"time", "digest", "hash"}}
	switch scan.Order {
	case messages.Order_ORDER_TIME_HASH:
		s.key = []string{"time", "hash"}
	case messages.Order_ORDER_RECEIVED_DIGEST:
		s.key[0] = "received"
	}
	s.clock = s.key[0]
	return s
}

func (s *statement) param(value any, sqlType string) string {
	s.args = append(s.args, value)
	return "$" + strconv.Itoa(len(s.args)) + "::" + sqlType
}

func (s *statement) number(n int64) string { return s.param(n, "int8") }

// columns are what collectMatches reads.
func (s *statement) columns() string {
	digest := "digest"
	if s.Order == messages.Order_ORDER_TIME_HASH {
		digest = "NULL::bytea AS digest"
	}
	return s.clock + " AS clock, " + digest + ", hash, size, time"
}

func (s *statement) orderBy(columns ...string) string {
	if s.Forward {
		return "ORDER BY " + strings.Join(columns, ", ")
	}
	return "ORDER BY " + strings.Join(columns, " DESC, ") + " DESC"
}

// merged picks the page from rows that have s.columns.
func (s *statement) merged(limit string) string {
	return s.orderBy("clock", "digest", "hash") + " LIMIT " + limit
}

// bounds is the condition for the range and the cursor. It gives an index only
// one place to start from, since PostgreSQL cannot tell which of two is the later.
func (s *statement) bounds() string {
	first, near, last, within := store.Key{Time: s.Start}, ">=", s.End, "<"
	if !s.Forward {
		first, near, last, within = store.Key{Time: s.End}, "<", s.Start, ">="
	}
	far := fmt.Sprintf("%s %s %s", s.clock, within, s.number(last))
	if s.After != nil && s.Forward && s.After.Time >= s.Start {
		first, near = *s.After, ">"
	} else if s.After != nil && !s.Forward && s.After.Time < s.End {
		first = *s.After
	}
	values := []string{s.number(first.Time)}
	if s.Order != messages.Order_ORDER_TIME_HASH {
		values = append(values, s.param(first.Digest[:], "bytea"))
		far += " AND digest IS NOT NULL"
	}
	values = append(values, s.param(first.Hash[:], "bytea"))
	if s.Digest != nil {
		far += " AND digest = " + s.param(s.Digest[:], "bytea")
	}
	// The first condition is for choosing partitions, which a row comparison does not.
	return fmt.Sprintf("%s %s= %s AND (%s) %s (%s) AND %s",
		s.clock, near[:1], values[0], strings.Join(s.key, ", "), near, strings.Join(values, ", "), far)
}

// streams returns the column that the scan's streams share, and a query for its values.
// A pubsub topic that has had no message has no stream, whatever its id makes with others.
func (s *statement) streams(contents []int64) (column, query string) {
	query = "SELECT id FROM pubsub_topics WHERE id <> " + strconv.Itoa(mailID)
	if s.PubsubTopic != "" {
		query = "SELECT id FROM pubsub_topics WHERE id = " + s.number(pubsubID(s.PubsubTopic))
	}
	if len(contents) == 0 {
		return "pubsub", query
	}
	return "topic", fmt.Sprintf("SELECT DISTINCT id # content AS id FROM (%s) p, unnest(%s) content", query, s.param(contents, "int8[]"))
}

// walk returns the SQL for a scan without hashes or a bloom filter.
func (s *statement) walk(contents []int64) string {
	column, streams := s.streams(contents)
	where, order, limit := s.bounds(), s.orderBy(s.key...), s.number(int64(s.Limit))
	head := func(where, limit string) string {
		return fmt.Sprintf("SELECT %s FROM entries WHERE %s AND %s %s LIMIT %s", s.columns(), column+" = %s", where, order, limit)
	}
	if s.PubsubTopic != "" && len(contents) <= 1 {
		return fmt.Sprintf(head(where, limit), "("+streams+")")
	}
	// A few rows of each stream show how far the page can reach at most. That
	// spares reading a whole page from every one.
	within, unbounded := "<=", s.End
	if !s.Forward {
		within, unbounded = ">=", s.Start
	}
	few := fmt.Sprintf("least(%[1]s, 2 * %[1]s / (SELECT count(*) FROM streams) + 1)", limit)
	reach := fmt.Sprintf("%s AND %s %s coalesce((SELECT clock FROM reach), %s)", where, s.clock, within, s.number(unbounded))
	return fmt.Sprintf(`
		WITH streams AS (%s),
		reach AS (SELECT clock FROM streams, LATERAL (%s) e %s OFFSET %s - 1 LIMIT 1)
		SELECT e.* FROM streams, LATERAL (%s) e %s`,
		streams, fmt.Sprintf(head(where, few), "id"), s.orderBy("clock"), limit, fmt.Sprintf(head(reach, limit), "id"), s.merged(limit))
}

// lookUp returns the SQL for a scan with hashes. It fetches their rows first,
// and in an order that only the primary key has, so that no other index is used.
func (s *statement) lookUp(contents []int64) string {
	hashes := make([][]byte, len(s.Hashes))
	for i := range s.Hashes {
		hashes[i] = s.Hashes[i][:]
	}
	column, streams := s.streams(contents)
	return fmt.Sprintf(`
		WITH found AS MATERIALIZED (
			SELECT time, received, pubsub, topic, size, hash, digest FROM entries WHERE hash = ANY (%s) ORDER BY hash)
		SELECT %s FROM found WHERE %s IN (%s) AND %s %s`,
		s.param(hashes, "bytea[]"), s.columns(), column, streams, s.bounds()+s.andInBloom(), s.merged(s.number(int64(s.Limit))))
}
