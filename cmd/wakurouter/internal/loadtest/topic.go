package loadtest

import (
	"crypto/rand"
	"encoding/binary"
	"hash/crc32"
	"sync"
	"time"

	"github.com/wakurouter/wakurouter/messages"
)

// A payload starts with a checksum of the rest, its number on the topic and its
// due time. The remainder is random, so that no node gains by compressing it.
const headerSize = 4 + 8 + 8

// untimed is the due time of a message whose latency does not count.
const untimed time.Duration = -1

// topic numbers the messages of a content topic, and knows what became of each.
type topic struct {
	name string
	seed uint32 // of checksums, so that a payload is valid on this topic only

	mu       sync.Mutex
	issued   uint64
	answered spans
	accepted spans
}

func newTopic(runID, label string) *topic {
	name := "/loadtest/1/" + runID + "-" + label + "/proto"
	return &topic{name: name, seed: crc32.ChecksumIEEE([]byte(name))}
}

// next is the number that the next message will have.
func (t *topic) next() uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.issued
}

func (t *topic) issue() uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.issued++
	return t.issued - 1
}

func (t *topic) answer(number uint64, accepted bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.answered.add(number)
	if accepted {
		t.accepted.add(number)
	}
}

// owed returns the messages within bounds that the node accepted. It is final
// once every one of them has had its answer.
func (t *topic) owed(bounds span) (owed spans, final bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.accepted.clip(bounds), t.answered.clip(bounds).size() == bounds.size()
}

// origin is the node at which a message is published. The nodes take turns, from one that differs by topic.
func (t *topic) origin(number uint64, nodes int) int {
	return int((number + uint64(t.seed)) % uint64(nodes))
}

// publishedAt counts the messages that have the given origin.
func (t *topic) publishedAt(origin, nodes int, numbers spans) (n uint64) {
	for _, one := range numbers {
		wait := (origin - t.origin(one.from, nodes) + nodes) % nodes // for that node's first turn
		n += (one.size() + uint64(nodes-1-wait)) / uint64(nodes)
	}
	return n
}

func (t *topic) message(number uint64, due time.Duration, size int) *messages.WakuMessage {
	payload := make([]byte, size)
	binary.BigEndian.PutUint64(payload[4:], number)
	binary.BigEndian.PutUint64(payload[12:], uint64(due))
	_, _ = rand.Read(payload[headerSize:]) // it never fails
	binary.BigEndian.PutUint32(payload, t.checksum(payload))
	// The number keeps payloads apart, so none need wait for a millisecond of its own.
	return &messages.WakuMessage{ContentTopic: t.name, Payload: payload, Timestamp: time.Now().Truncate(time.Millisecond).UnixNano()}
}

// read undoes message. It refuses what is damaged or belongs elsewhere.
func (t *topic) read(message *messages.WakuMessage) (number uint64, due time.Duration, ok bool) {
	payload := message.GetPayload()
	if message.GetContentTopic() != t.name || len(payload) < headerSize || binary.BigEndian.Uint32(payload) != t.checksum(payload) {
		return 0, 0, false
	}
	return binary.BigEndian.Uint64(payload[4:]), time.Duration(binary.BigEndian.Uint64(payload[12:])), true
}

func (t *topic) checksum(payload []byte) uint32 {
	return crc32.Update(t.seed, crc32.IEEETable, payload[4:])
}
