package pebble

import (
	"errors"

	"github.com/wakurouter/wakurouter/messages"
)

// The two take about equally long.
const rowsPerTurn, seeksPerTurn = 1024, 64

var errTurnOver = errors.New("the turn is over")

func (sc *scanner) bloomAdmits(id []byte) bool {
	return len(sc.Bloom) == 0 ||
		len(id) >= mailIDSize && id[0] == kindMail && messages.BloomMatches(sc.Bloom, [4]byte(id[1:]))
}

// readBloom reads the envelopes that match the bloom filter. If many do, it is
// best to sift the stream of all topics. If few do, it is best to list the
// topics that match and merge their streams. Only the data can say which, so the
// two take turns until one is done, for about twice the cost of the better.
func (m *merger) readBloom() error {
	pubsub := idOf(messages.MailTopic)
	list := topicList{next: []byte{indexMail, kindMail + 1}}
	for {
		if err := m.sift(pubsub); !errors.Is(err, errTurnOver) {
			return err
		}
		err := m.extend(&list)
		if errors.Is(err, errTurnOver) {
			continue
		}
		for i := 0; err == nil && i < len(list.topics); i++ {
			err = m.read(streamOf(indexMail, list.topics[i], pubsub), nil)
		}
		return err
	}
}

// sift reads on in the stream of all topics. When its turn is over, it takes
// what it has seen out of the range.
func (m *merger) sift(pubsub topicID) error {
	misses := 0
	err := m.read(streamOf(indexMail, allTopics(), pubsub), func(id []byte) (bool, error) {
		if m.bloomAdmits(id) {
			return true, nil
		}
		if misses++; misses == rowsPerTurn {
			return false, errTurnOver
		}
		return false, nil
	})
	if !errors.Is(err, errTurnOver) {
		return err
	}
	if reached := m.Key()[streamSize:]; m.Forward {
		m.raise(reached)
	} else {
		m.lower(reached)
	}
	m.prune()
	return err
}

// topicList holds the stored topics that match, down to the key next.
type topicList struct {
	topics []topicID
	next   []byte
}

// extend hops on over the stored topics; backward, as readEveryPubsub does.
func (m *merger) extend(list *topicList) error {
	m.SetBounds([]byte{indexMail, kindMail}, []byte{indexMail, kindMail + 1})
	for range seeksPerTurn {
		if !m.SeekLT(list.next) {
			return m.Error()
		}
		if len(m.Key()) < streamSize {
			return errMalformedRow
		}
		id := topicID(m.Key()[1:])
		if m.bloomAdmits(id[:]) {
			list.topics = append(list.topics, id)
		}
		list.next = m.appendBound(append(list.next[:0], indexMail, kindMail), [4]byte(id[1:]))
	}
	return errTurnOver
}

// appendBound appends a bound below which lie all lesser topics that may match.
// Each of a topic's first three bytes picks one of two bytes of the filter, and
// rules out a match if both are zero, so a sparse filter skips most topics.
func (m *merger) appendBound(dst []byte, topic [4]byte) []byte {
	for _, b := range topic[:3] {
		group := int(b / 8)
		for group >= 0 && m.Bloom[group]|m.Bloom[messages.BloomSize/2+group] == 0 {
			group--
		}
		if group < int(b/8) {
			return append(dst, byte(8*(group+1)))
		}
		dst = append(dst, b)
	}
	return append(dst, topic[3])
}
