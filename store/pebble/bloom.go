package pebble

import (
	"errors"

	"github.com/wakurouter/wakurouter/messages"
)

// seekCost is about how many rows can be stepped over in the time of one seek.
const seekCost = 16

var errOverBudget = errors.New("over budget")

func (sc *scanner) bloomAdmits(id []byte) bool {
	return len(sc.Bloom) == 0 ||
		len(id) >= mailIDSize && id[0] == kindMail && messages.BloomMatches(sc.Bloom, [4]byte(id[1:]))
}

// readBloom reads the envelopes that match the bloom filter. If many do, it is
// best to sift the stream of all topics. If few do, it is best to find the
// topics that match and merge their streams. Only the data can say which, so
// both are tried with a growing budget, for a few times the cost of the better.
func (m *merger) readBloom() error {
	pubsub := idOf(messages.MailTopic)
	for budget := 1024; ; budget *= 4 {
		if err := m.sift(pubsub, budget); !errors.Is(err, errOverBudget) {
			return err
		}
		topics, err := m.matchingTopics(budget / seekCost)
		if errors.Is(err, errOverBudget) {
			continue
		}
		for i := 0; err == nil && i < len(topics); i++ {
			err = m.read(streamOf(indexMail, topics[i], pubsub), nil)
		}
		return err
	}
}

// sift reads the stream of all topics. Each match pays for some misses.
func (m *merger) sift(pubsub topicID, budget int) error {
	err := m.read(streamOf(indexMail, allTopics(), pubsub), func(id []byte) (bool, error) {
		if m.bloomAdmits(id) {
			budget += seekCost
			return true, nil
		}
		if budget--; budget < 0 {
			return false, errOverBudget
		}
		if budget%4096 == 0 {
			return false, m.ctx.Err()
		}
		return false, nil
	})
	if err != nil {
		m.best = m.best[:0]
	}
	return err
}

// matchingTopics hops backward over the stored topics, within so many seeks.
func (m *merger) matchingTopics(seeks int) (topics []topicID, err error) {
	m.SetBounds([]byte{indexMail, kindMail}, []byte{indexMail, kindMail + 1})
	for valid := m.Last(); valid; valid = m.SeekLT(m.key) {
		if seeks--; seeks < 0 {
			return nil, errOverBudget
		}
		if err := m.ctx.Err(); err != nil {
			return nil, err
		}
		if len(m.Key()) < streamSize {
			return nil, errMalformedRow
		}
		id := topicID(m.Key()[1:])
		if m.bloomAdmits(id[:]) {
			topics = append(topics, id)
		}
		m.key = append(m.key[:0], m.Key()[:2+m.decidingBytes(id)]...)
	}
	return topics, m.Error()
}

// decidingBytes returns how many bytes of a Waku v1 topic it takes to tell
// whether it matches, so that all topics that share them can be skipped. Each of
// its first three bytes picks one of two bytes of the filter, and cannot match
// if both are zero.
func (m *merger) decidingBytes(id topicID) int {
	for i, b := range id[1:4] {
		if m.Bloom[b/8]|m.Bloom[messages.BloomSize/2+b/8] == 0 {
			return i + 1
		}
	}
	return 4
}
