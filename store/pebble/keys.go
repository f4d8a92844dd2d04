package pebble

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

// A key starts with its table. Stored data depends on everything in this file.
const (
	// tableBodies maps a ref to the encoded message. It comes first, so that new
	// bodies never overlap old ones and compactions can leave those alone.
	tableBodies byte = 1
	// tableHeads maps a ref to the rest of the entry; see head.
	tableHeads byte = 2
	// tableHashes maps a short hash to the time that makes it a ref.
	tableHashes byte = 3

	// A key of an index is a stream and a position in it.
	indexTimeHash       byte = 4 // time, hash
	indexTimeDigest     byte = 5 // time, digest, hash
	indexReceivedDigest byte = 6 // receive time, digest, hash; the value is time less receive time
	indexMail           byte = 7 // time, hash; in allTopics the value starts the envelope's topicID

	// tableTotals has one row; see totals.
	tableTotals byte = 8
	tablesEnd   byte = 9
)

const (
	timeSize = 8
	// shortSize is how much of a hash or digest goes into a key. Whole ones would
	// double the size of the indexes, and nobody can match 96 bits of another's.
	shortSize  = 12
	refSize    = timeSize + shortSize
	streamSize = 1 + 2*shortSize
)

// A ref names an entry: its time, then its short hash.
type ref [refSize]byte

func refOf(time int64, hash []byte) (r ref) {
	binary.BigEndian.PutUint64(r[:], uint64(time))
	copy(r[timeSize:], hash)
	return r
}

func (r ref) time() int64 { return readTime(r[:]) }

func (r ref) compare(other ref) int { return bytes.Compare(r[:], other[:]) }

func (r ref) key(dst []byte, table byte) []byte { return append(append(dst[:0], table), r[:]...) }

func hashKey(dst, hash []byte) []byte {
	return append(append(dst[:0], tableHashes), hash[:shortSize]...)
}

func appendTime(dst []byte, time int64) []byte {
	return binary.BigEndian.AppendUint64(dst, uint64(time))
}

func readTime(b []byte) int64 { return int64(binary.BigEndian.Uint64(b)) }

// A topicID stands for a topic in keys. Its first byte is its kind.
type topicID [shortSize]byte

const (
	kindAll    byte = iota // then zeros: every content topic at once
	kindMail               // then the four bytes of a Waku v1 topic, and zeros
	kindHashed             // then the start of the topic's SHA-256

	mailIDSize = 5
)

func allTopics() topicID { return topicID{kindAll} }

func idOf(topic string) topicID {
	sum := sha256.Sum256([]byte(topic))
	id := topicID{kindHashed}
	copy(id[1:], sum[:])
	return id
}

// contentID keeps a Waku v1 topic readable, so that a bloom filter can test it.
// Another spelling of it, as in capitals, is another topic.
func contentID(pubsubTopic, contentTopic string) topicID {
	if pubsubTopic == messages.MailTopic {
		if topic, ok := messages.ParseMailContentTopic(contentTopic); ok && messages.MailContentTopic(topic) == contentTopic {
			return topicID{kindMail, topic[0], topic[1], topic[2], topic[3]}
		}
	}
	return idOf(contentTopic)
}

// A stream is the run of an index that holds one content topic, or allTopics,
// of one pubsub topic. Every scan is a merge of streams.
type stream [streamSize]byte

func streamOf(index byte, content, pubsub topicID) (s stream) {
	s[0] = index
	copy(s[1:], content[:])
	copy(s[1+shortSize:], pubsub[:])
	return s
}

func indexOf(pubsubTopic string, order messages.Order) byte {
	switch {
	case pubsubTopic == messages.MailTopic:
		return indexMail
	case order == messages.Order_ORDER_TIME_DIGEST:
		return indexTimeDigest
	case order == messages.Order_ORDER_RECEIVED_DIGEST:
		return indexReceivedDigest
	}
	return indexTimeHash
}

// A position is a store.Key as an index holds it. Without a digest it ends in zeros.
type position [timeSize + 2*shortSize]byte

func appendPosition(dst []byte, key store.Key, order messages.Order) []byte {
	dst = appendTime(dst, key.Time)
	if order != messages.Order_ORDER_TIME_HASH {
		dst = append(dst, key.Digest[:shortSize]...)
	}
	return append(dst, key.Hash[:shortSize]...)
}

// eachIndexRow yields the rows that lead to an entry, in buffers that it reuses.
// Append and Trim both use it, so they cannot disagree.
func eachIndexRow(h *head, yield func(key, value []byte)) {
	var keyBuffer [streamSize + len(position{})]byte
	var valueBuffer [binary.MaxVarintLen64]byte
	yield(hashKey(keyBuffer[:], h.hash[:]), appendTime(valueBuffer[:0], h.time))

	pubsub := idOf(h.pubsubTopic)
	row := func(content topicID, order messages.Order, value []byte) {
		s := streamOf(indexOf(h.pubsubTopic, order), content, pubsub)
		yield(appendPosition(append(keyBuffer[:0], s[:]...), h.key(order), order), value)
	}
	if h.pubsubTopic == messages.MailTopic {
		row(allTopics(), messages.Order_ORDER_TIME_HASH, h.content[:mailIDSize])
		row(h.content, messages.Order_ORDER_TIME_HASH, nil)
		return
	}
	for _, content := range [...]topicID{allTopics(), h.content} {
		row(content, messages.Order_ORDER_TIME_HASH, nil)
		row(content, messages.Order_ORDER_TIME_DIGEST, nil)
		row(content, messages.Order_ORDER_RECEIVED_DIGEST, binary.AppendVarint(valueBuffer[:0], h.time-h.receivedAt))
	}
}
