package messages

import (
	"crypto/sha256"
	"encoding/binary"

	"golang.org/x/crypto/sha3"
)

// HashSize is the length of a hash and of a digest.
const HashSize = sha256.Size

// Hash is a message's hash or digest.
type Hash = [HashSize]byte

// HashOf returns the identity of a message: the deterministic hash of
// 14/WAKU2-MESSAGE or, under MailTopic, the envelope's own Keccak-256 hash.
// A missing timestamp counts as zero, as in nwaku and go-waku.
func HashOf(pubsubTopic string, m *WakuMessage) (hash Hash) {
	if pubsubTopic == MailTopic {
		keccak := sha3.NewLegacyKeccak256()
		keccak.Write(m.GetPayload())
		keccak.Sum(hash[:0])
		return hash
	}
	h := sha256.New()
	h.Write([]byte(pubsubTopic))
	h.Write(m.GetPayload())
	h.Write([]byte(m.GetContentTopic()))
	h.Write(m.GetMeta())
	h.Write(binary.BigEndian.AppendUint64(nil, uint64(m.GetTimestamp())))
	h.Sum(hash[:0])
	return hash
}

// DigestOf returns the digest by which the older store dialects sort. Messages
// that differ only in time, meta or pubsub topic share it.
func DigestOf(m *WakuMessage) (digest Hash) {
	h := sha256.New()
	h.Write([]byte(m.GetContentTopic()))
	h.Write(m.GetPayload())
	h.Sum(digest[:0])
	return digest
}

// NewEntry returns the entry for a message received at the given Unix nanosecond.
func NewEntry(pubsubTopic string, m *WakuMessage, receivedAt int64) *Entry {
	hash := HashOf(pubsubTopic, m)
	return &Entry{PubsubTopic: pubsubTopic, Message: m, Hash: hash[:], ReceivedAt: receivedAt}
}

// Time is where the entry stands in history: its message's timestamp, or its
// receive time if the message has none.
func (e *Entry) Time() int64 {
	if timestamp := e.GetMessage().GetTimestamp(); timestamp != 0 {
		return timestamp
	}
	return e.GetReceivedAt()
}
