package postgres

import (
	"context"
	"slices"

	"github.com/jackc/pgx/v5"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

// An index knows topics only by their ids, and topics can be made to share one.
// So the names in a row's body have the last word. They lie on either side of the
// payload, which is not read:
//
//	pubsub topic, start of the message, start of the payload, …, content topic, …
const (
	fieldPubsubTopic  = 1 // of an Entry
	fieldMessage      = 2
	fieldPayload      = 1 // of a WakuMessage
	fieldContentTopic = 2

	// sliceSize holds a topic, and the starts of the fields around it.
	sliceSize = messages.MaxTopicSize + 32
)

// readSlices has times to choose the partitions, and an order to choose the index.
const readSlices = `
	SELECT number, slice FROM unnest($1::bytea[], $2::int8[], $3::int4[]) WITH ORDINALITY AS wanted (hash, time, start, number),
	LATERAL (
		SELECT substring(body FROM wanted.start + 1 FOR $4) AS slice FROM entries
		WHERE hash = wanted.hash AND time = wanted.time ORDER BY hash LIMIT 1) e`

// names are the topics of a match, as far as they have been read.
type names struct {
	match           store.Match
	pubsub, content string
	// next is the place in the body to read from, and done says that there is no need.
	next int
	done bool
}

// keepNamed returns the matches whose topics the scan names, and that are still there.
func keepNamed(ctx context.Context, conn *pgx.Conn, scan store.Scan, matches []store.Match) ([]store.Match, error) {
	if scan.PubsubTopic == "" && len(scan.ContentTopics) == 0 {
		return matches, nil
	}
	all := make([]*names, len(matches))
	for i := range matches {
		all[i] = &names{match: matches[i]}
	}
	needsContent := len(scan.ContentTopics) > 0 || len(scan.Bloom) > 0
	for unread := slices.Clone(all); len(unread) > 0; {
		var err error
		if unread, err = readNames(ctx, conn, unread, needsContent); err != nil {
			return nil, err
		}
	}
	named := slices.Sorted(slices.Values(scan.ContentTopics))
	kept := make([]store.Match, 0, len(matches))
	for _, n := range all {
		_, isNamed := slices.BinarySearch(named, n.content)
		if n.done && (isNamed || len(named) == 0) && n.inPubsubTopic(scan.PubsubTopic) && n.inBloom(scan.Bloom) {
			kept = append(kept, n.match)
		}
	}
	return kept, nil
}

func (n *names) inPubsubTopic(topic string) bool {
	return n.pubsub == topic || topic == "" && n.pubsub != messages.MailTopic
}

func (n *names) inBloom(bloom []byte) bool {
	if len(bloom) == 0 {
		return true
	}
	topic, isMail := messages.ParseMailContentTopic(n.content)
	return isMail && messages.BloomMatches(bloom, topic)
}

// readNames reads a slice of each body, and returns those that need another.
func readNames(ctx context.Context, conn *pgx.Conn, wanted []*names, needsContent bool) (unread []*names, err error) {
	hashes, times, starts := make([][]byte, len(wanted)), make([]int64, len(wanted)), make([]int32, len(wanted))
	for i, n := range wanted {
		hashes[i], times[i], starts[i] = n.match.Hash[:], timeOf(n.match), int32(n.next)
	}
	var number int
	var slice []byte
	rows, _ := conn.Query(ctx, readSlices, hashes, times, starts, sliceSize)
	_, err = pgx.ForEachRow(rows, []any{&number, &slice}, func() error {
		n := wanted[number-1]
		if n.next > 0 {
			if n.done = n.readContent(slice); !n.done {
				return errMalformedRow
			}
			return nil
		}
		if !n.readStart(slice) {
			return errMalformedRow
		}
		if n.done = !needsContent || n.next < len(slice) && n.readContent(slice[n.next:]); !n.done {
			unread = append(unread, n)
		}
		return nil
	})
	return unread, err
}

// readStart reads the pubsub topic, and finds the end of the payload.
func (n *names) readStart(body []byte) bool {
	from, to := field(body, fieldPubsubTopic)
	if to > len(body) {
		return false
	}
	n.pubsub = string(body[from:to])
	message, _ := field(body[to:], fieldMessage)
	_, payloadEnd := field(body[to+message:], fieldPayload)
	n.next = to + message + payloadEnd
	return message > 0
}

// readContent reports whether all of the content topic is there.
func (n *names) readContent(rest []byte) bool {
	from, to := field(rest, fieldContentTopic)
	if from == 0 || to > len(rest) {
		return false
	}
	n.content = string(rest[from:to])
	return true
}

// field returns where the value lies of the field that starts the bytes, which may
// end before it does. Both places are zero if they start with something else.
func field(encoded []byte, number protowire.Number) (from, to int) {
	found, kind, tagSize := protowire.ConsumeTag(encoded)
	if tagSize < 0 || found != number || kind != protowire.BytesType {
		return 0, 0
	}
	size, sizeSize := protowire.ConsumeVarint(encoded[tagSize:])
	if sizeSize < 0 || size >= 1<<30 {
		return 0, 0
	}
	return tagSize + sizeSize, tagSize + sizeSize + int(size)
}
