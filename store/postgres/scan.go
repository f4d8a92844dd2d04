package postgres

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/jackc/pgx/v5"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

// mostPassed is how many entries of other topics a scan passes over in one statement.
const mostPassed = 1000

var errMalformedRow = errors.New("the archive holds a malformed row")

func (s shard) Scan(ctx context.Context, scan store.Scan) (matches []store.Match, err error) {
	var contents []int64
	for _, topic := range scan.ContentTopics {
		if id := contentID(topic); len(scan.Bloom) == 0 || inBloom(scan.Bloom, id) {
			contents = append(contents, id)
		}
	}
	if len(contents) == 0 && len(scan.ContentTopics) > 0 {
		return nil, ctx.Err()
	}
	slices.Sort(contents)
	contents = slices.Compact(contents)
	err = s.read(ctx, func(conn *pgx.Conn) (err error) {
		matches, err = findNamed(ctx, conn, scan, contents)
		return err
	})
	return matches, err
}

// findNamed goes on past the entries of other topics that share an id with the scan's.
func findNamed(ctx context.Context, conn *pgx.Conn, scan store.Scan, contents []int64) (matches []store.Match, err error) {
	for wanted := scan.Limit; ; scan.Limit = max(scan.Limit, min(4*scan.Limit, mostPassed)) {
		found, err := findByIDs(ctx, conn, scan, contents)
		if err != nil {
			return nil, err
		}
		named, err := keepNamed(ctx, conn, scan, found)
		if err != nil {
			return nil, err
		}
		if matches = append(matches, named...); len(matches) >= wanted || len(found) < scan.Limit {
			return matches[:min(len(matches), wanted)], nil
		}
		scan.After = &found[len(found)-1].Key
	}
}

func findByIDs(ctx context.Context, conn *pgx.Conn, scan store.Scan, contents []int64) ([]store.Match, error) {
	switch q := newStatement(scan); {
	case len(scan.Hashes) > 0:
		return q.run(ctx, conn, q.lookUp(contents))
	case len(scan.Bloom) > 0 && len(contents) == 0:
		return scanBloom(ctx, conn, scan)
	default:
		return q.run(ctx, conn, q.walk(contents))
	}
}

func timeOf(match store.Match) int64 { return int64(binary.BigEndian.Uint64(match.Ref)) }

// run returns the matches that the SQL finds. The Ref of each is its column
// "time", which names its partition.
func (s *statement) run(ctx context.Context, conn *pgx.Conn, sql string) (matches []store.Match, err error) {
	var match store.Match
	var digest, hash []byte
	var at int64
	rows, _ := conn.Query(ctx, sql, s.args...)
	_, err = pgx.ForEachRow(rows, []any{&match.Time, &digest, &hash, &match.Size, &at}, func() error {
		if len(hash) != messages.HashSize {
			return errMalformedRow
		}
		copy(match.Digest[:], digest)
		match.Hash, match.Ref = messages.Hash(hash), binary.BigEndian.AppendUint64(nil, uint64(at))
		matches = append(matches, match)
		return nil
	})
	return matches, err
}

// loadBodies has times to choose the partitions, and an order to choose the index.
const loadBodies = `SELECT hash, body FROM entries WHERE hash = ANY ($1) AND time BETWEEN $2 AND $3 ORDER BY hash`

func (s shard) Load(ctx context.Context, matches []store.Match) ([]*messages.Entry, error) {
	hashes, places := make([][]byte, len(matches)), make(map[string]int, len(matches))
	first, last := int64(math.MaxInt64), int64(0)
	for i := range matches {
		at := timeOf(matches[i])
		first, last = min(first, at), max(last, at)
		hashes[i] = matches[i].Hash[:]
		places[string(hashes[i])] = i
	}
	entries := make([]*messages.Entry, len(matches))
	err := s.read(ctx, func(conn *pgx.Conn) error {
		rows, _ := conn.Query(ctx, loadBodies, hashes, first, last)
		var hash, body []byte
		_, err := pgx.ForEachRow(rows, []any{&hash, &body}, func() error {
			entry := new(messages.Entry)
			if err := proto.Unmarshal(body, entry); err != nil {
				return fmt.Errorf("%w: %w", errMalformedRow, err)
			}
			entry.Hash = slices.Clone(hash)
			entries[places[string(hash)]] = entry
			return nil
		})
		return err
	})
	if err != nil {
		return nil, err
	}
	return entries, nil
}
