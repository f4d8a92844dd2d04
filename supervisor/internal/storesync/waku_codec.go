package storesync

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"
	"unicode/utf8"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor/internal/ranges"
)

// format is one of the layouts that go under the ids of Waku's store sync.
type format int

const (
	// specified is that of the specification, and of nwaku from v0.40. Its header has a cluster and
	// shards, and its ranges begin at time zero.
	specified format = iota
	// topical is that of nwaku v0.37 to v0.39. Its header has topics, and then the first time.
	topical
)

// The kinds of range.
const (
	skip byte = iota
	fingerprint
	itemSet
)

// maxFrameRanges bounds those that a frame says something about, since each takes far more memory than bytes.
const maxFrameRanges = 1 << 16

// frame is one turn in a round. It has nothing to say about what its claims leave out.
type frame struct {
	format format
	// cluster and shards are the header of one format, and the topics that of the other.
	cluster                     uint64
	shards                      []uint64
	pubsubTopics, contentTopics []string
	claims                      []claim
}

// claim is what a node has in a range.
type claim struct {
	ranges.Range
	kind        byte
	fingerprint messages.Hash
	items       []ranges.Item
	// reconciled marks items that answer the other side's, and so need no answer.
	reconciled bool
}

// decodeOpening tells the format of a round by its first frame. Where a Waku topic stands in one,
// the other has shards that no network serves.
func decodeOpening(data []byte) (frame, error) {
	order := []format{specified, topical}
	if bytes.Contains(data[:min(len(data), 10)], []byte("/waku/")) {
		slices.Reverse(order)
	}
	f, err := decode(data, order[0])
	if err != nil || len(f.claims) == 0 {
		if other, otherErr := decode(data, order[1]); otherErr == nil && len(other.claims) > 0 {
			return other, nil
		}
	}
	if err != nil {
		return f, fmt.Errorf("the frame is in no format of nwaku v0.37 or later: %w", err)
	}
	return f, nil
}

func decode(data []byte, in format) (frame, error) {
	f, d := frame{format: in}, &decoder{rest: data}
	var last ranges.Item
	switch {
	case in == topical && len(data) <= 1:
		return f, nil
	case in == topical:
		f.pubsubTopics, f.contentTopics = d.topics(), d.topics()
		last.Time = d.timeAfter(0)
	default:
		f.cluster = d.number()
		for range d.count(maxTopics, 1) {
			f.shards = append(f.shards, d.number())
		}
	}
	for len(d.rest) > 0 && d.err == nil {
		c := claim{Range: ranges.Range{From: last, To: d.bound(last)}}
		if in == topical { // nwaku forgets the hash of a bound once it has passed it
			c.To = ranges.At(c.To.Time)
		} else if c.IsEmpty() {
			d.fail("a bound does not rise")
		}
		if last = c.To; d.content(&c) != skip && !c.IsEmpty() {
			f.claims = append(f.claims, c)
		}
		if len(f.claims) > maxFrameRanges {
			d.fail("it has too many ranges")
		}
	}
	return f, d.err
}

const maxTopics = 1024

// decoder returns zeros after its first error.
type decoder struct {
	rest []byte
	err  error
}

func (d *decoder) fail(why string) {
	if d.rest = nil; d.err == nil {
		d.err = errors.New(why)
	}
}

func (d *decoder) take(count int) (taken []byte) {
	if len(d.rest) < count {
		d.fail("it is cut short")
		return make([]byte, count)
	}
	taken, d.rest = d.rest[:count], d.rest[count:]
	return taken
}

func (d *decoder) number() uint64 {
	value, size := binary.Uvarint(d.rest)
	if size <= 0 {
		d.fail("a number is cut short, or too large")
		return 0
	}
	d.rest = d.rest[size:]
	return value
}

// count reads how many things follow, each of at least a size.
func (d *decoder) count(most, size int) int {
	count := d.number()
	if count > uint64(min(most, len(d.rest)/size)) {
		d.fail("a count is over its limit, or the frame is cut short")
		return 0
	}
	return int(count)
}

func (d *decoder) topics() (topics []string) {
	for range d.count(maxTopics, 1) {
		topic := d.take(d.count(messages.MaxTopicSize, 1))
		if !utf8.Valid(topic) {
			d.fail("a topic is not UTF-8")
		}
		topics = append(topics, string(topic))
	}
	return topics
}

func (d *decoder) timeAfter(last int64) int64 {
	delta := d.number()
	if delta > uint64(math.MaxInt64-last) {
		d.fail("a time is out of range")
		return last
	}
	return last + int64(delta)
}

// bound has the start of a hash only if its time is that of the last.
func (d *decoder) bound(last ranges.Item) ranges.Item {
	bound := ranges.At(d.timeAfter(last.Time))
	if bound.Time == last.Time {
		copy(bound.Hash[:], d.take(d.count(messages.HashSize, 1)))
	}
	return bound
}

func (d *decoder) content(c *claim) (kind byte) {
	switch c.kind = d.take(1)[0]; c.kind {
	case skip:
	case fingerprint:
		c.fingerprint = messages.Hash(d.take(messages.HashSize))
	case itemSet:
		var item ranges.Item
		for range d.count(math.MaxInt32, 1+messages.HashSize) {
			item = ranges.Item{Time: d.timeAfter(item.Time), Hash: messages.Hash(d.take(messages.HashSize))}
			c.items = append(c.items, item)
		}
		slices.SortFunc(c.items, ranges.Item.Compare)
		flag := d.take(1)[0]
		if c.reconciled = flag == 1; flag > 1 {
			d.fail("a flag is neither 0 nor 1")
		}
	default:
		d.fail("a range is of no known kind")
	}
	return c.kind
}

func (f frame) encode() (data []byte) {
	var last ranges.Item
	switch {
	case f.format == topical && len(f.claims) == 0:
		return []byte{0}
	case f.format == topical:
		data = appendTopics(appendTopics(data, f.pubsubTopics), f.contentTopics)
		last = f.claims[0].From
		data = binary.AppendUvarint(data, uint64(last.Time))
	default:
		data = binary.AppendUvarint(binary.AppendUvarint(data, f.cluster), uint64(len(f.shards)))
		for _, shard := range f.shards {
			data = binary.AppendUvarint(data, shard)
		}
	}
	for _, c := range f.claims {
		// A bound with a hash must follow one of the same time.
		for _, bound := range []ranges.Item{ranges.At(c.From.Time), c.From} {
			if last.Before(bound) {
				data, last = append(appendBound(data, last, bound), skip), bound
			}
		}
		data, last = c.appendContent(appendBound(data, last, c.To)), c.To
	}
	return data
}

func appendTopics(data []byte, topics []string) []byte {
	data = binary.AppendUvarint(data, uint64(len(topics)))
	for _, topic := range topics {
		data = append(binary.AppendUvarint(data, uint64(len(topic))), topic...)
	}
	return data
}

func appendBound(data []byte, last, bound ranges.Item) []byte {
	if data = binary.AppendUvarint(data, uint64(bound.Time-last.Time)); bound.Time == last.Time {
		prefix := bytes.TrimRight(bound.Hash[:], "\x00")
		data = append(append(data, byte(len(prefix))), prefix...)
	}
	return data
}

func (c claim) appendContent(data []byte) []byte {
	if data = append(data, c.kind); c.kind == fingerprint {
		return append(data, c.fingerprint[:]...)
	}
	data = binary.AppendUvarint(data, uint64(len(c.items)))
	last := int64(0)
	for _, item := range c.items {
		data, last = append(binary.AppendUvarint(data, uint64(item.Time-last)), item.Hash[:]...), item.Time
	}
	if c.reconciled {
		return append(data, 1)
	}
	return append(data, 0)
}
