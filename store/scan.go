package store

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/wakurouter/wakurouter/messages"
)

// Key is an entry's place in one order.
type Key struct {
	// Time is Entry.Time, or the receive time in ORDER_RECEIVED_DIGEST.
	Time int64
	// Digest is zero in ORDER_TIME_HASH.
	Digest messages.Hash
	Hash   messages.Hash
}

// KeyOf returns the place of an entry in an order.
func KeyOf(entry *messages.Entry, order messages.Order) Key {
	key := Key{Time: timeOf(entry, order), Hash: messages.Hash(entry.GetHash())}
	if order != messages.Order_ORDER_TIME_HASH {
		key.Digest = messages.DigestOf(entry.GetMessage())
	}
	return key
}

func timeOf(entry *messages.Entry, order messages.Order) int64 {
	if order == messages.Order_ORDER_RECEIVED_DIGEST {
		return entry.GetReceivedAt()
	}
	return entry.Time()
}

// Compare returns a negative number if k is older than other, and a positive
// one if it is newer.
func (k Key) Compare(other Key) int {
	if k.Time != other.Time {
		return cmp.Compare(k.Time, other.Time)
	}
	return cmp.Or(bytes.Compare(k.Digest[:], other.Digest[:]), bytes.Compare(k.Hash[:], other.Hash[:]))
}

// Scan is a walk through one shard. All its filters apply together, and an
// empty one admits everything.
type Scan struct {
	// PubsubTopic admits entries under messages.MailTopic only if it names it.
	// Those are scanned only in ORDER_TIME_HASH.
	PubsubTopic string
	// ContentTopics holds no repeats, nor does Hashes.
	ContentTopics []string
	Hashes        []messages.Hash
	// Digest comes only with an order by digest and a narrow range of time.
	Digest *messages.Hash
	// Bloom comes only with messages.MailTopic; see messages.BloomMatches.
	Bloom []byte
	// Start <= Key.Time < End. Both are always set, and neither is negative.
	Start, End int64
	Order      messages.Order
	// Forward walks from old to new.
	Forward bool
	// After starts the walk just past a key, which need not be stored.
	After *Key
	// Limit is at least one.
	Limit int
}

// Admits reports whether the walk meets an entry, if Limit does not end it first. It is the
// definition of a scan, and serves a backend for the filters that its indexes do not cover.
func (s Scan) Admits(entry *messages.Entry) bool {
	at := timeOf(entry, s.Order)
	if at < s.Start || at >= s.End || !s.passes(entry) {
		return false
	}
	if s.After == nil {
		return true
	}
	side := cmp.Compare(at, s.After.Time)
	if side == 0 { // only a tie needs the digest
		side = KeyOf(entry, s.Order).Compare(*s.After)
	}
	return side != 0 && side > 0 == s.Forward
}

func (s Scan) passes(entry *messages.Entry) bool {
	contentTopic := entry.GetMessage().GetContentTopic()
	switch {
	case s.PubsubTopic == "" && entry.GetPubsubTopic() == messages.MailTopic,
		s.PubsubTopic != "" && s.PubsubTopic != entry.GetPubsubTopic(),
		len(s.ContentTopics) > 0 && !slices.Contains(s.ContentTopics, contentTopic),
		len(s.Hashes) > 0 && !slices.Contains(s.Hashes, messages.Hash(entry.GetHash())),
		s.Digest != nil && *s.Digest != messages.DigestOf(entry.GetMessage()):
		return false
	case len(s.Bloom) > 0:
		topic, ok := messages.ParseMailContentTopic(contentTopic)
		return ok && messages.BloomMatches(s.Bloom, topic)
	}
	return true
}

// Match is an entry that a scan found.
type Match struct {
	Key
	// Size is about the length of the encoded entry, and not less.
	Size int
	// Ref is whatever else the backend needs to load the entry.
	Ref []byte
}
