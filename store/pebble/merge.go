package pebble

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/wakurouter/wakurouter/messages"
)

// merger finds the first rows of several streams together. It reads them one
// after another, and leaves each as soon as it has nothing better to offer, so
// its work depends on the limit and the number of streams alone.
type merger struct {
	*scanner
	// low <= position < high, for every row that can still be among the first.
	low, high []byte
	want      int
	best      []candidate
	// pruned is how many of best are left from the last prune.
	pruned int

	lowKey, highKey []byte
}

type candidate struct {
	position position
	ref      ref
}

func (sc *scanner) merge() ([]ref, error) {
	m := &merger{scanner: sc, low: appendTime(nil, sc.Start), high: appendTime(nil, sc.End), want: sc.Limit}
	if sc.After != nil && sc.After.Time >= 0 {
		// A row at this very position may lie on either side of the whole key, so it
		// is fetched as one more, for admits to judge.
		m.want = max(m.want, m.want+1)
		if after := appendPosition(nil, *sc.After, sc.Order); sc.Forward {
			m.raise(after)
		} else {
			m.lower(append(after, 0))
		}
	}
	if err := m.readStreams(); err != nil {
		return nil, err
	}
	m.prune()
	refs := make([]ref, len(m.best))
	for i, c := range m.best {
		refs[i] = c.ref
	}
	return refs, nil
}

func (m *merger) raise(low []byte) {
	if bytes.Compare(low, m.low) > 0 {
		m.low = append(m.low[:0], low...)
	}
}

func (m *merger) lower(high []byte) {
	if bytes.Compare(high, m.high) < 0 {
		m.high = append(m.high[:0], high...)
	}
}

func (m *merger) readStreams() error {
	topics := m.topics
	if len(topics) == 0 && len(m.Bloom) > 0 {
		return m.readBloom()
	} else if len(topics) == 0 {
		topics = []topicID{allTopics()}
	}
	pubsub := idOf(m.PubsubTopic)
	for _, content := range topics {
		var err error
		if m.PubsubTopic == "" {
			err = m.readEveryPubsub(content)
		} else if m.bloomAdmits(content[:]) {
			err = m.read(streamOf(m.index, content, pubsub), nil)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// readEveryPubsub hops from stream to stream of a content topic. It goes
// backward, because deletion marks gather at the start of a stream.
func (m *merger) readEveryPubsub(content topicID) error {
	first, next := streamOf(m.index, content, topicID{}), streamOf(m.index, content, topicID{kindHashed + 1})
	for {
		if m.SetBounds(first[:], next[:]); !m.Last() {
			return m.Error()
		}
		if len(m.Key()) < streamSize {
			return errMalformedRow
		}
		next = stream(m.Key())
		if err := m.read(next, nil); err != nil {
			return err
		}
	}
}

// read offers the first rows of a stream: all, or those whose value keep accepts.
func (m *merger) read(s stream, keep func(value []byte) (bool, error)) error {
	if err := m.ctx.Err(); err != nil || bytes.Compare(m.low, m.high) >= 0 {
		return err
	}
	m.lowKey = append(append(m.lowKey[:0], s[:]...), m.low...)
	m.highKey = append(append(m.highKey[:0], s[:]...), m.high...)
	m.SetBounds(m.lowKey, m.highKey)
	start, step := m.Last, m.Prev
	if m.Forward {
		start, step = m.First, m.Next
	}
	for taken, valid := 0, start(); m.skipToDigest(valid); valid = step() {
		value, err := m.ValueAndErr()
		kept := err == nil
		if kept && keep != nil {
			kept, err = keep(value)
		}
		if kept {
			err = m.offer(m.Key()[streamSize:], value)
			taken++
		}
		if err != nil {
			return err
		}
		if taken == m.want {
			break
		}
	}
	if len(m.best) >= m.want && len(m.best) > m.pruned+m.pruned/4 {
		m.prune()
	}
	return m.Error()
}

// skipToDigest moves on to a row with the scan's digest, if it has one, and
// reports whether there is a row. It seeks, since many may share a time.
func (m *merger) skipToDigest(valid bool) bool {
	const at = streamSize + timeSize
	for valid && m.Digest != nil && len(m.Key()) == at+2*shortSize {
		key, digest := m.Key(), m.Digest[:shortSize]
		ahead := m.direction * bytes.Compare(key[at:at+shortSize], digest)
		if ahead == 0 {
			break
		}
		time := readTime(key[streamSize:])
		if ahead > 0 {
			time += int64(m.direction)
		}
		m.key = append(appendTime(append(m.key[:0], key[:streamSize]...), time), digest...)
		if m.Forward {
			valid = m.SeekGE(m.key)
		} else {
			valid = time >= 0 && m.SeekLT(append(m.key, bytes.Repeat([]byte{0xff}, shortSize+1)...))
		}
	}
	return valid
}

func (m *merger) offer(at, value []byte) error {
	if len(at) != m.positionSize() {
		return errMalformedRow
	}
	time := readTime(at)
	if m.Order == messages.Order_ORDER_RECEIVED_DIGEST {
		lead, n := binary.Varint(value)
		if n <= 0 {
			return errMalformedRow
		}
		time += lead
	}
	c := candidate{ref: refOf(time, at[len(at)-shortSize:])}
	copy(c.position[:], at)
	m.best = append(m.best, c)
	return nil
}

func (m *merger) positionSize() int {
	if m.Order == messages.Order_ORDER_TIME_HASH {
		return refSize
	}
	return len(position{})
}

// prune keeps the best candidates, and narrows the range to what could beat them.
func (m *merger) prune() {
	slices.SortFunc(m.best, func(a, b candidate) int { return m.direction * bytes.Compare(a.position[:], b.position[:]) })
	if len(m.best) < m.want {
		return
	}
	m.best, m.pruned = m.best[:m.want], m.want
	if last := m.best[m.want-1].position[:m.positionSize()]; m.Forward {
		m.lower(last)
	} else {
		m.raise(last)
	}
}
