package pebble

import (
	"encoding/binary"
	"fmt"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

// head is all that is known of an entry without reading its message.
type head struct {
	time, receivedAt int64
	hash, digest     messages.Hash
	content          topicID
	bodySize         int
	pubsubTopic      string
}

const (
	hashRestSize  = messages.HashSize - shortSize
	headFixedSize = hashRestSize + messages.HashSize + shortSize

	// entryFraming bounds what an encoded Entry adds to its message and pubsub topic.
	entryFraming = 3 + 4 + (2 + messages.HashSize) + 11
	// The disk that an entry takes besides its body, measured with random topics.
	messageOverhead, mailOverhead = 420, 250
)

var errMalformedRow = fmt.Errorf("%w: a row is malformed or missing", ErrDamaged)

func headOf(entry *messages.Entry, bodySize int) head {
	return head{
		time:        entry.Time(),
		receivedAt:  entry.GetReceivedAt(),
		hash:        messages.Hash(entry.GetHash()),
		digest:      messages.DigestOf(entry.GetMessage()),
		content:     contentID(entry.GetPubsubTopic(), entry.GetMessage().GetContentTopic()),
		bodySize:    bodySize,
		pubsubTopic: entry.GetPubsubTopic(),
	}
}

// encode appends what the entry's ref does not say already.
func (h *head) encode(dst []byte) []byte {
	dst = append(dst, h.hash[shortSize:]...)
	dst = append(dst, h.digest[:]...)
	dst = append(dst, h.content[:]...)
	dst = binary.AppendVarint(dst, h.time-h.receivedAt)
	dst = binary.AppendUvarint(dst, uint64(h.bodySize))
	return append(dst, h.pubsubTopic...)
}

func decodeHead(r ref, value []byte) (head, error) {
	if len(value) < headFixedSize {
		return head{}, errMalformedRow
	}
	h := head{time: r.time()}
	copy(h.hash[:], r[timeSize:])
	value = value[copy(h.hash[shortSize:], value):]
	value = value[copy(h.digest[:], value):]
	value = value[copy(h.content[:], value):]
	lead, n := binary.Varint(value)
	if n <= 0 {
		return head{}, errMalformedRow
	}
	size, m := binary.Uvarint(value[n:])
	if m <= 0 || size >= 1<<30 {
		return head{}, errMalformedRow
	}
	h.receivedAt, h.bodySize, h.pubsubTopic = h.time-lead, int(size), string(value[n+m:])
	return h, nil
}

func (h *head) ref() ref { return refOf(h.time, h.hash[:]) }

func (h *head) key(order messages.Order) store.Key {
	switch order {
	case messages.Order_ORDER_TIME_DIGEST:
		return store.Key{Time: h.time, Digest: h.digest, Hash: h.hash}
	case messages.Order_ORDER_RECEIVED_DIGEST:
		return store.Key{Time: h.receivedAt, Digest: h.digest, Hash: h.hash}
	}
	return store.Key{Time: h.time, Hash: h.hash}
}

// match carries the head along, so that Load needs only the body.
func (h *head) match(order messages.Order) store.Match {
	r := h.ref()
	carried := make([]byte, 0, refSize+headFixedSize+2*binary.MaxVarintLen64+len(h.pubsubTopic))
	return store.Match{
		Key:  h.key(order),
		Size: h.bodySize + len(h.pubsubTopic) + entryFraming,
		Ref:  h.encode(append(carried, r[:]...)),
	}
}

// totals counts entries. A shard's own are written in the batch that changes them.
type totals struct {
	entries int64
	// weight is the disk that the entries take once compacted. Retention goes by
	// it, because the files shrink only some time after a trim.
	weight int64
}

func (h *head) totals() totals {
	overhead := messageOverhead
	if h.pubsubTopic == messages.MailTopic {
		overhead = mailOverhead
	}
	return totals{1, int64(h.bodySize + len(h.pubsubTopic) + overhead)}
}

func (t totals) plus(other totals) totals {
	return totals{t.entries + other.entries, t.weight + other.weight}
}

func (t totals) minus(other totals) totals {
	return totals{t.entries - other.entries, t.weight - other.weight}
}

func (t totals) encode() []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, uint64(t.entries)), uint64(t.weight))
}

func decodeTotals(value []byte) (totals, error) {
	if len(value) != 16 {
		return totals{}, errMalformedRow
	}
	return totals{int64(binary.BigEndian.Uint64(value)), int64(binary.BigEndian.Uint64(value[8:]))}, nil
}
