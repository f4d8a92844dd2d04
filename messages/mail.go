package messages

import (
	"encoding/hex"
	"strings"
)

// MailTopic is the reserved pubsub topic of Waku v1 envelopes. Under it, a
// message's payload is the envelope's RLP, its content topic is given by
// MailContentTopic, and its timestamp is the envelope's expiry less its TTL.
const MailTopic = "waku/1"

// BloomSize is the length of a Waku v1 bloom filter.
const BloomSize = 64

const mailPrefix, mailSuffix = "/waku/1/0x", "/rfc26"

// MailContentTopic returns the content topic that stands for a Waku v1 topic.
func MailContentTopic(topic [4]byte) string {
	return mailPrefix + hex.EncodeToString(topic[:]) + mailSuffix
}

// ParseMailContentTopic is the reverse of MailContentTopic.
func ParseMailContentTopic(contentTopic string) (topic [4]byte, ok bool) {
	digits, hasPrefix := strings.CutPrefix(contentTopic, mailPrefix)
	digits, hasSuffix := strings.CutSuffix(digits, mailSuffix)
	if !hasPrefix || !hasSuffix || len(digits) != 2*len(topic) {
		return topic, false
	}
	_, err := hex.Decode(topic[:], []byte(digits))
	return topic, err == nil
}

// BloomMatches reports whether a bloom filter of BloomSize bytes admits a Waku
// v1 topic. Where two of a topic's three bits share a byte, Go clients set only
// the later one, so only that one is required.
func BloomMatches(bloom []byte, topic [4]byte) bool {
	var bits [3]int
	for i := range bits {
		bits[i] = int(topic[i]) | int(topic[3]>>i&1)<<8
	}
	for i, bit := range bits {
		overwritten := false
		for _, later := range bits[i+1:] {
			overwritten = overwritten || later/8 == bit/8
		}
		if !overwritten && bloom[bit/8]&(1<<(bit%8)) == 0 {
			return false
		}
	}
	return true
}
