package dialects_test

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"testing"

	"google.golang.org/protobuf/encoding/protowire"
)

// message is a WakuMessage with the pubsub topic that it travels under.
type message struct {
	pubsubTopic, contentTopic, payload, meta string
	timestamp                                int64
}

func (m message) encode() []byte {
	return slices.Concat(text(1, m.payload), text(2, m.contentTopic), when(m.timestamp != 0, sint(10, m.timestamp)), when(m.meta != "", text(11, m.meta)))
}

func decodeMessage(t *testing.T, encoded []byte) message {
	t.Helper()
	m := parse(t, encoded)
	return message{
		payload:      string(m.get(1).bytes),
		contentTopic: string(m.get(2).bytes),
		timestamp:    protowire.DecodeZigZag(m.get(10).number),
		meta:         string(m.get(11).bytes),
	}
}

func (m message) hash() []byte {
	sum := sha256.Sum256(binary.BigEndian.AppendUint64([]byte(m.pubsubTopic+m.payload+m.contentTopic+m.meta), uint64(m.timestamp)))
	return sum[:]
}

func (m message) digest() []byte {
	sum := sha256.Sum256([]byte(m.contentTopic + m.payload))
	return sum[:]
}

// query is a request in no dialect yet. Its range is as the dialect reads it.
type query struct {
	pubsubTopic   string
	contentTopics []string
	start, end    int64
	forward       bool
	pageSize      uint64
	cursor        []byte
}

// dialect is a field table.
type dialect struct {
	name, protocolID string
	// body returns the fields of a request, but for its id.
	body func(query) []byte
	// index returns a cursor for a message, with the given digest or hash.
	index func(digest []byte, timestamp int64) []byte
}

var (
	november = &dialect{"beta2 November", "/vac/waku/store/2.0.0-beta2",
		func(q query) []byte {
			return nested(2, repeated(q.contentTopics, func(topic string) []byte { return text(2, topic) }), paging(3, q, !q.forward))
		},
		func(digest []byte, at int64) []byte {
			return append(nested(1, digest), float(2, float32(seconds(at)))...)
		},
	}
	april = &dialect{"beta2 April", "/vac/waku/store/2.0.0-beta2",
		func(q query) []byte {
			return nested(2, filters(2, q), when(q.pubsubTopic != "", text(3, q.pubsubTopic)), paging(4, q, q.forward))
		},
		func(digest []byte, at int64) []byte { return append(nested(1, digest), double(2, seconds(at))...) },
	}
	beta3 = &dialect{"beta3", "/vac/waku/store/2.0.0-beta3",
		func(q query) []byte {
			return nested(2, text(2, q.pubsubTopic), filters(3, q), paging(4, q, q.forward), double(5, seconds(q.start)), double(6, seconds(q.end)))
		},
		func(digest []byte, at int64) []byte {
			return slices.Concat(nested(1, digest), double(2, seconds(at)), double(3, seconds(at)))
		},
	}
	beta4 = &dialect{"beta4", "/vac/waku/store/2.0.0-beta4",
		func(q query) []byte {
			return nested(2, text(2, q.pubsubTopic), filters(3, q), paging(4, q, q.forward), sint(5, q.start), sint(6, q.end))
		},
		func(digest []byte, at int64) []byte {
			return slices.Concat(nested(1, digest), sint(2, at), sint(3, at))
		},
	}
	v3 = &dialect{"v3", "/vac/waku/store-query/3.0.0",
		func(q query) []byte {
			return slices.Concat(varint(2, 1), when(q.pubsubTopic != "", text(10, q.pubsubTopic)),
				repeated(q.contentTopics, func(topic string) []byte { return text(11, topic) }),
				when(q.start != 0, sint(12, q.start)), when(q.end != 0, sint(13, q.end)),
				when(q.cursor != nil, nested(51, q.cursor)), when(q.forward, varint(52, 1)), when(q.pageSize != 0, varint(53, q.pageSize)))
		},
		func(hash []byte, _ int64) []byte { return hash },
	}
	dialects = []*dialect{november, april, beta3, beta4, v3}
)

func (d *dialect) isBeta2() bool { return d == november || d == april }

func seconds(nanos int64) float64 { return float64(nanos/1e9) + float64(nanos%1e9)/1e9 }

func repeated(topics []string, encode func(string) []byte) (encoded []byte) {
	for _, topic := range topics {
		encoded = append(encoded, encode(topic)...)
	}
	return encoded
}

func filters(number protowire.Number, q query) []byte {
	return repeated(q.contentTopics, func(topic string) []byte { return nested(number, text(1, topic)) })
}

func paging(number protowire.Number, q query, directionIsOne bool) []byte {
	return nested(number, when(q.pageSize != 0, varint(1, q.pageSize)), when(q.cursor != nil, nested(2, q.cursor)), when(directionIsOne, varint(3, 1)))
}

// page is a reply in any dialect.
type page struct {
	// messages have their pubsub topic only in v3.
	messages []message
	cursor   []byte
	// refusal is the error or status code, and zero for success.
	refusal uint64
}

func (d *dialect) decode(t *testing.T, reply fields) (p page) {
	t.Helper()
	if d == v3 {
		for _, item := range reply[20] {
			entry := parse(t, item.bytes)
			m := decodeMessage(t, entry.get(2).bytes)
			if m.pubsubTopic = string(entry.get(3).bytes); !slices.Equal(entry.get(1).bytes, m.hash()) {
				t.Fatalf("%v comes with hash %x", m, entry.get(1).bytes)
			}
			p.messages = append(p.messages, m)
		}
		if p.cursor = reply.get(51).bytes; reply.get(10).number != 200 {
			p.refusal = max(reply.get(10).number, 1)
		}
		return p
	}
	response := parse(t, reply.get(3).bytes)
	for _, encoded := range response[2] {
		p.messages = append(p.messages, decodeMessage(t, encoded.bytes))
	}
	info := parse(t, response.get(3).bytes)
	if size := info.get(1).number; size != uint64(len(p.messages)) {
		t.Fatalf("%s: page size %d with %d messages", d.name, size, len(p.messages))
	}
	p.cursor, p.refusal = info.get(2).bytes, response.get(4).number
	return p
}
