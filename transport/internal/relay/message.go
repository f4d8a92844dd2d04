package relay

import (
	"crypto/sha256"
	"time"
)

const (
	// messageOverhead is about what a message takes beyond its frame.
	messageOverhead = 256
	// An id is remembered for seenFor, as by every Waku node, or until maxSeen newer ones came.
	seenFor, maxSeen = 2 * time.Minute, 250_000
	// recentFor outlasts the time that it takes to notice a dead connection.
	recentFor, recentBytes = time.Minute, 16 << 20
	// inRouter is more messages than can be on their way through the router.
	inRouter = 40
)

// messageID leaves out the topic, as 11/WAKU2-RELAY demands.
type messageID [sha256.Size]byte

func idOf(data []byte) messageID { return sha256.Sum256(data) }

// message is one relay message, which all links share.
type message struct {
	id    messageID
	topic string
	// frame is an RPC with this message alone, less its length.
	frame []byte
	came  time.Time
	// expires is when peers would begin to reject it. It is zero if they never would.
	expires time.Time
	// twinOn is another topic on which the same bytes came first.
	twinOn string
	// knownTo are the links that brought it, or have been offered it. The node's own messages have none.
	knownTo []*link
	// backlogs counts the places that it has in backlogs.
	backlogs int
}

func newMessage(id messageID, topic string, data []byte, expires time.Time) *message {
	return &message{id: id, topic: topic, frame: messageFrame(topic, data), came: time.Now(), expires: expires}
}

func (m *message) isTooOld(now time.Time) bool { return !m.expires.IsZero() && now.After(m.expires) }

func (m *message) weight() int { return len(m.frame) + messageOverhead }

// seen remembers the topic on which each id came first. It forgets a whole
// generation at a time, which takes a third of the memory of a list by age.
type seen struct {
	young, old map[messageID]string
	began      time.Time
}

func (s *seen) firstTopic(id messageID) (string, bool) {
	if topic, known := s.young[id]; known {
		return topic, true
	}
	topic, known := s.old[id]
	return topic, known
}

// twinID stands for an id on any topic but its first.
func twinID(id messageID, topic string) messageID { return idOf(append(id[:], topic...)) }

func (s *seen) has(id messageID, topic string) bool {
	first, known := s.firstTopic(id)
	if known && first != topic {
		_, known = s.firstTopic(twinID(id, topic))
	}
	return known
}

// add returns the other topic on which the id came first, if there is one.
func (s *seen) add(id messageID, topic string, now time.Time) (twinOn string) {
	if s.age(now); s.young == nil {
		s.young = map[messageID]string{}
	}
	if first, known := s.firstTopic(id); known && first != topic {
		id, twinOn = twinID(id, topic), first
	}
	s.young[id] = topic
	return twinOn
}

func (s *seen) age(now time.Time) {
	if now.Sub(s.began) > seenFor || len(s.young) >= maxSeen {
		s.young, s.old, s.began = nil, s.young, now
	}
}

// recent keeps the latest messages from peers, for the ids that the router hands
// back, and for peers that turn out to have missed them.
type recent struct {
	byAge        []*message
	byID         map[messageID]*message
	bytes, limit int
}

func newRecent(messageLimit int) recent {
	return recent{byID: map[messageID]*message{}, limit: max(recentBytes, inRouter*messageLimit)}
}

func (c *recent) add(m *message) {
	c.byAge, c.byID[m.id] = append(c.byAge, m), m
	c.bytes += m.weight()
	c.age(m.came)
}

func (c *recent) age(now time.Time) {
	for len(c.byAge) > 0 && (c.bytes > c.limit || now.Sub(c.byAge[0].came) > recentFor) {
		oldest := c.byAge[0]
		c.byAge[0], c.byAge = nil, c.byAge[1:]
		c.bytes -= oldest.weight()
		if c.byID[oldest.id] == oldest {
			delete(c.byID, oldest.id)
		}
	}
}

func (c *recent) since(when time.Time) []*message {
	first := len(c.byAge)
	for first > 0 && c.byAge[first-1].came.After(when) {
		first--
	}
	return c.byAge[first:]
}
