package mail

import (
	"encoding/hex"
	"fmt"
	"strings"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/mail/internal/wakuv1"
)

// Topic is the topic of an envelope.
type Topic = [4]byte

// ParseTopic reads a topic written as 1a2b3c4d, as 0x1a2b3c4d or as the content
// topic /waku/1/0x1a2b3c4d/rfc26.
func ParseTopic(text string) (Topic, error) {
	topic, ok := topicOf(strings.TrimSpace(text))
	if !ok {
		topic, ok = decodeTopic(text)
	}
	if !ok {
		return topic, fmt.Errorf("%.80q is not a Waku v1 topic, which is 8 hex digits such as 0x1a2b3c4d", text)
	}
	return topic, nil
}

// topicOf returns the topic that a content topic /waku/1/TOPIC/ENCODING stands for.
func topicOf(contentTopic string) (Topic, bool) {
	rest, ours := strings.CutPrefix(contentTopic, "/waku/1/")
	name, encoding, _ := strings.Cut(rest, "/")
	if !ours || encoding == "" || strings.Contains(encoding, "/") {
		return Topic{}, false
	}
	return decodeTopic(name)
}

func decodeTopic(text string) (Topic, bool) {
	decoded, err := hex.DecodeString(bareHex(text))
	if err != nil || len(decoded) != len(Topic{}) {
		return Topic{}, false
	}
	return Topic(decoded), true
}

// topicSet admits the topics in it or, if it is empty, all.
type topicSet map[Topic]bool

func newTopicSet(topics []Topic) topicSet {
	set := make(topicSet, len(topics))
	for _, topic := range topics {
		set[topic] = true
	}
	return set
}

func (s topicSet) admits(topic Topic) bool { return len(s) == 0 || s[topic] }

// Envelope is a Waku v1 envelope.
type Envelope struct {
	// Expiry is when the network stops forwarding it, in Unix seconds.
	Expiry uint32
	// TTL is how many seconds before Expiry it was made.
	TTL   uint32
	Topic Topic
	// Data is as its sender gave it, usually encrypted.
	Data []byte
	// Nonce carries the proof of work.
	Nonce uint64
}

// Hash returns the envelope's identity: the Keccak-256 hash of its RLP.
func (e Envelope) Hash() messages.Hash { return wakuv1.Hash(wakuv1.Envelope(e).Encode()) }

// Sent returns when the envelope was made, which is its place in history.
func (e Envelope) Sent() time.Time { return time.Unix(wakuv1.Envelope(e).Sent(), 0) }
