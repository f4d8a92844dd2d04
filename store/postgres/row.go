package postgres

import (
	"crypto/sha256"
	"encoding/binary"

	"github.com/wakurouter/wakurouter/messages"
)

// Topics are stored as 64-bit ids, which keeps the indexes small and keeps peers'
// text out of SQL. Stored data depends on them, so they never change. Different
// topics may share an id; see names.go.

// mailID is the id of messages.MailTopic.
const mailID = 0

// hashID takes a kind, or a topic would cancel its namesake of the other kind.
func hashID(kind, topic string) int64 {
	sum := sha256.Sum256([]byte(kind + topic))
	return int64(binary.BigEndian.Uint64(sum[:]))
}

func pubsubID(topic string) int64 {
	if topic == messages.MailTopic {
		return mailID
	}
	return hashID("p", topic)
}

// contentID is XORed with a pubsubID to give the column "topic". For an envelope
// that is therefore its four-byte Waku v1 topic, which a bloom filter can test.
func contentID(topic string) int64 {
	if mail, is := messages.ParseMailContentTopic(topic); is && messages.MailContentTopic(mail) == topic {
		return int64(binary.BigEndian.Uint32(mail[:]))
	}
	return hashID("c", topic)
}

// hashFieldSize is what the hash adds to the encoding of an entry.
const hashFieldSize = 2 + messages.HashSize
