package wakuv1

import (
	"bytes"
	"fmt"

	"github.com/ethereum/go-ethereum/rlp"

	"github.com/wakurouter/wakurouter/messages"
)

// Topic is the topic of an envelope.
type Topic = [4]byte

// Interest picks envelopes by topic. Topics win over Bloom, and with neither it
// picks nothing.
type Interest struct {
	Topics []Topic
	// Bloom is empty or messages.BloomSize long.
	Bloom []byte
}

// Everything returns the interest in every topic.
func Everything() Interest { return Interest{Bloom: bytes.Repeat([]byte{0xff}, messages.BloomSize)} }

// IsEmpty reports whether the interest names neither topics nor a bloom filter.
func (i Interest) IsEmpty() bool { return len(i.Topics) == 0 && len(i.Bloom) == 0 }

// Filters returns the interest as the filters of a subscription or a query.
func (i Interest) Filters() (contentTopics []string, bloom []byte) {
	for _, topic := range i.Topics {
		contentTopics = append(contentTopics, messages.MailContentTopic(topic))
	}
	if len(contentTopics) > 0 || bytes.Count(i.Bloom, []byte{0xff}) == messages.BloomSize {
		return contentTopics, nil
	}
	return nil, i.Bloom
}

// BloomOf returns the bloom filter of the topics, with all three bits of each,
// which satisfies both the specification's test and status-go's.
func BloomOf(topics ...Topic) []byte {
	bloom := make([]byte, messages.BloomSize)
	for _, topic := range topics {
		for i := range 3 {
			bit := int(topic[i]) | int(topic[3]>>i&1)<<8
			bloom[bit/8] |= 1 << (bit % 8)
		}
	}
	return bloom
}

func decodeBloom(item []byte) (bloom []byte, err error) {
	if err := rlp.DecodeBytes(item, &bloom); err != nil {
		return nil, fmt.Errorf("bloom filter: %w", err)
	}
	if len(bloom) != 0 && len(bloom) != messages.BloomSize {
		return nil, fmt.Errorf("bloom filter is %d bytes, not %d", len(bloom), messages.BloomSize)
	}
	return bloom, nil
}

func decodeTopics(item []byte) ([]Topic, error) {
	items, err := split(item, messages.MaxMailTopics)
	if err != nil {
		return nil, fmt.Errorf("list of topics: %w", err)
	}
	topics := make([]Topic, len(items))
	for i, item := range items {
		if rlp.DecodeBytes(item, &topics[i]) != nil {
			return nil, fmt.Errorf("topic %d is not 4 bytes", i+1)
		}
	}
	return topics, nil
}

func encodeTopics(topics []Topic) []byte {
	items := make([][]byte, len(topics))
	for i, topic := range topics {
		items[i] = blob(topic[:])
	}
	return list(items...)
}
