package postgres

import (
	"bytes"
	"cmp"
	"context"
	"slices"

	"github.com/jackc/pgx/v5"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
)

// insertEntries leaves repeats to the primary key. That cannot catch a message
// without a timestamp, which each node files under its own receive time, so those
// are looked up by hash, under lockUntimed; the order there chooses the index.
//
// A batch of repeats writes an empty tally. Only a commit that wrote something
// waits for a synchronous standby, which may not have the first copies yet.
const insertEntries = `
	WITH added AS (
		INSERT INTO entries (time, received, pubsub, topic, size, hash, digest, body)
		SELECT time, received, pubsub, topic, size, hash, digest, body
		FROM unnest($1::int8[], $2::int8[], $3::int8[], $4::int8[], $5::int4[], $6::bytea[], $7::bytea[], $8::bytea[], $9::bool[])
			AS batch (time, received, pubsub, topic, size, hash, digest, body, timed)
		WHERE timed OR (SELECT true FROM entries WHERE hash = batch.hash ORDER BY time LIMIT 1) IS NULL
		ON CONFLICT DO NOTHING
		RETURNING tableoid, size
	), tallied AS (
		INSERT INTO tallies
		(SELECT tableoid::regclass::text, pg_backend_pid() % 16, count(*), sum(size)
			FROM added GROUP BY tableoid ORDER BY tableoid)
		UNION ALL
		SELECT '', pg_backend_pid() % 16, 0, 0 WHERE NOT EXISTS (SELECT FROM added)
		ON CONFLICT (partition, stripe) DO UPDATE
		SET messages = tallies.messages + excluded.messages, bytes = tallies.bytes + excluded.bytes
	)
	SELECT count(*) FROM added`

const insertPubsubTopics = `
	INSERT INTO pubsub_topics SELECT * FROM unnest($1::int8[], $2::bytea[]) ORDER BY 1 ON CONFLICT DO NOTHING`

// Append writes the entries in one transaction and one round trip.
func (s shard) Append(ctx context.Context, entries []*messages.Entry) (int, error) {
	if err := cmp.Or(s.down.within(outageLasts), s.stalled.within(outageLasts)); err != nil {
		return 0, err
	}
	rows, err := columnsOf(entries)
	if err != nil {
		return 0, err
	}
	return s.write(ctx, rows)
}

func (b *Backend) write(ctx context.Context, rows *columns) (added int, err error) {
	insert := func(conn *pgx.Conn) (err error) {
		added, err = rows.insert(ctx, conn)
		return err
	}
	err = b.writers.do(ctx, insert)
	// Between the two steps, another node's retention may drop the new partition.
	for tries := 3; hasCode(err, codeNoPartition) && tries > 0; tries-- {
		if err = b.createPartitions(ctx, rows.time); err == nil {
			err = b.writers.do(ctx, insert)
		}
	}
	if err = b.noteWrite(err); err != nil {
		return 0, err
	}
	return added, nil
}

// columns is a batch of rows, as the arrays that the statements take.
type columns struct {
	time, received, pubsub, topic []int64
	size                          []int32
	hash, digest, body            [][]byte
	timed                         []bool

	pubsubIDs   []int64
	pubsubNames [][]byte
}

// columnsOf keeps the first of each hash. It sorts them, because nodes that insert
// the same rows in different orders would deadlock.
func columnsOf(entries []*messages.Entry) (*columns, error) {
	seen := make(map[messages.Hash]bool, len(entries))
	entries = slices.DeleteFunc(slices.Clone(entries), func(entry *messages.Entry) bool {
		repeat := seen[messages.Hash(entry.GetHash())]
		seen[messages.Hash(entry.GetHash())] = true
		return repeat
	})
	slices.SortFunc(entries, func(a, b *messages.Entry) int {
		return cmp.Or(cmp.Compare(a.Time(), b.Time()), bytes.Compare(a.GetHash(), b.GetHash()))
	})
	c := new(columns)
	for _, entry := range entries {
		if err := c.add(entry); err != nil {
			return nil, err
		}
	}
	return c, nil
}

func (c *columns) add(entry *messages.Entry) error {
	message, pubsub := entry.GetMessage(), pubsubID(entry.GetPubsubTopic())
	body, err := proto.Marshal(&messages.Entry{PubsubTopic: entry.GetPubsubTopic(), Message: message, ReceivedAt: entry.GetReceivedAt()})
	if err != nil {
		return err
	}
	var digest []byte
	if pubsub != mailID {
		sum := messages.DigestOf(message)
		digest = sum[:]
	}
	c.time, c.received = append(c.time, entry.Time()), append(c.received, entry.GetReceivedAt())
	c.pubsub, c.topic = append(c.pubsub, pubsub), append(c.topic, pubsub^contentID(message.GetContentTopic()))
	c.size, c.body = append(c.size, int32(len(body)+hashFieldSize)), append(c.body, body)
	c.hash, c.digest = append(c.hash, entry.GetHash()), append(c.digest, digest)
	c.timed = append(c.timed, message.GetTimestamp() != 0)
	if !slices.Contains(c.pubsubIDs, pubsub) {
		c.pubsubIDs, c.pubsubNames = append(c.pubsubIDs, pubsub), append(c.pubsubNames, []byte(entry.GetPubsubTopic()))
	}
	return nil
}

func (c *columns) insert(ctx context.Context, conn *pgx.Conn) (added int, err error) {
	var batch pgx.Batch
	if slices.Contains(c.timed, false) {
		batch.Queue(lockUntimed)
	}
	batch.Queue(insertPubsubTopics, c.pubsubIDs, c.pubsubNames)
	batch.Queue(insertEntries, c.time, c.received, c.pubsub, c.topic, c.size, c.hash, c.digest, c.body, c.timed).
		QueryRow(func(row pgx.Row) error { return row.Scan(&added) })
	err = conn.SendBatch(ctx, &batch).Close()
	return added, err
}
