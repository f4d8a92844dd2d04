package storetest

import (
	"bytes"
	"math"
	"slices"
	"testing"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

// Topic is a pubsub topic and a content topic.
type Topic struct{ Pubsub, Content string }

// Lookalikes returns pairs of topics that were searched out to share an id in
// PostgreSQL, and last a pair that a careless parser takes for the same.
func Lookalikes() [][2]Topic {
	return [][2]Topic{
		{{messages.MailTopic, "/waku/1/0x09ab7897/rfc26"}, {"/crafted/91681", "/crafted/1/54082/proto"}},
		{{"/crafted/15651", "/waku/1/0x00000000/rfc26"}, {"/crafted/138756", "/waku/1/0x19b549ab/rfc26"}},
		{{"/waku/2/rs/0/1", "/t/dagaedcokpjgbeeh"}, {"/waku/2/rs/0/1", "/t/dfoflklnkmlihpfd"}},
		{{messages.MailTopic, "/waku/1/0xabcdef01/rfc26"}, {messages.MailTopic, "/waku/1/0xABCDEF01/rfc26"}},
	}
}

// craftedTopics checks that no scan takes a topic for its lookalike, first when
// only one of each pair has messages, and then when both have.
func craftedTopics(t *testing.T, a *archive) {
	g, pairs := NewGenerator(14), Lookalikes()
	var entries []*messages.Entry
	for side := range 2 {
		for _, pair := range pairs {
			if topic := pair[side]; side == 0 || topic.Pubsub != messages.MailTopic { // envelopes have one spelling
				entries = append(entries, g.entriesOf(topic)...)
			}
		}
		Append(t, a, entries)
		for _, pair := range pairs {
			for _, scan := range scansOf(pair, entries) {
				// Every shard is asked, so that it is not ShardOf that keeps the two apart.
				for i, held := range Split(entries, len(a.Shards())) {
					compareWalk(t, a.Shards()[i], scan, held)
				}
			}
		}
	}
}

// entriesOf returns some entries with payloads that end on either side of a topic's length.
func (g *Generator) entriesOf(topic Topic) (entries []*messages.Entry) {
	for _, size := range []int{9, 10, 11, 450, 470, 490, 510, 530, 550, 20_000} {
		m := &messages.WakuMessage{Payload: g.Bytes(size), ContentTopic: topic.Content, Timestamp: g.instant()}
		entries = append(entries, messages.NewEntry(topic.Pubsub, m, g.instant()))
	}
	return entries
}

// scansOf returns scans of every kind that name the topics of a pair.
func scansOf(pair [2]Topic, entries []*messages.Entry) (scans []store.Scan) {
	var hashes []messages.Hash
	for _, entry := range entries {
		hashes = append(hashes, messages.Hash(entry.GetHash()))
	}
	for _, pubsub := range distinct([]string{"", pair[0].Pubsub, pair[1].Pubsub}) {
		for _, contents := range [][]string{nil, {pair[0].Content}, {pair[1].Content}, {pair[0].Content, pair[1].Content}} {
			plain := store.Scan{PubsubTopic: pubsub, ContentTopics: contents, End: math.MaxInt64, Limit: 7}
			byHash, other := plain, plain
			byHash.Hashes, other.Forward = hashes, true
			if pubsub == messages.MailTopic {
				other.Bloom = bytes.Repeat([]byte{255}, messages.BloomSize)
			} else {
				other.Order = messages.Order_ORDER_RECEIVED_DIGEST
			}
			scans = append(scans, plain, byHash, other)
		}
	}
	if pair[1].Pubsub != messages.MailTopic {
		first := entries[slices.IndexFunc(entries, func(e *messages.Entry) bool { return e.GetMessage().GetContentTopic() == pair[0].Content })]
		digest := messages.DigestOf(first.GetMessage())
		scans = append(scans, store.Scan{
			PubsubTopic: pair[1].Pubsub, ContentTopics: []string{pair[1].Content}, Digest: &digest,
			Order: messages.Order_ORDER_TIME_DIGEST, Start: first.Time(), End: first.Time() + 1, Limit: 7,
		})
	}
	return scans
}

// compareWalk compares each page of a scan with the model.
func compareWalk(t *testing.T, shard store.Shard, scan store.Scan, held []*messages.Entry) {
	t.Helper()
	for {
		matches := find(t, shard, scan)
		compare(t, scan, matches, Expected(held, scan))
		if len(matches) < scan.Limit {
			return
		}
		scan.After = &matches[len(matches)-1].Key
	}
}
