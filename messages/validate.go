package messages

import (
	"errors"
	"fmt"
	"math"
	"strings"
	"unicode/utf8"

	"google.golang.org/protobuf/proto"
)

// Validate is Cluster.Validate, for a node with the default limit on size.
func (m *WakuMessage) Validate(pubsubTopic string) error { return Cluster{}.Validate(pubsubTopic, m) }

// Validate returns a Failure unless a node may carry m under the pubsub topic.
func (c Cluster) Validate(pubsubTopic string, m *WakuMessage) error {
	limit := c.MessageLimit()
	if pubsubTopic == MailTopic {
		limit = MaxEnvelopeSize + MaxTopicSize
	}
	if size := proto.Size(m); size > limit {
		return Failf(Code_CODE_TOO_LARGE, "message is too large: %d bytes encoded, and the limit is %d", size, limit)
	}
	var err error
	switch {
	case m == nil:
		err = errors.New("no message given")
	case len(m.Payload) == 0: // go-waku refuses a whole page of history that holds one
		err = errors.New("payload is empty")
	case len(m.Meta) > MaxMetaSize:
		err = fmt.Errorf("meta is %d bytes, and the limit is %d", len(m.Meta), MaxMetaSize)
	case m.Timestamp < 0:
		err = errors.New("timestamp is negative")
	default:
		err = checkTopic("content topic", m.ContentTopic)
	}
	return failWith(Code_CODE_INVALID_MESSAGE, err)
}

// Validate returns a Failure unless the request is well formed. How many content
// topics it may name is for the node to say: as many as a peer may hold.
func (s *Subscribe) Validate() error {
	if s == nil {
		return errNoRequest()
	}
	if len(s.GetId()) > MaxTopicSize {
		return Failf(Code_CODE_BAD_REQUEST, "subscription id is %d bytes, and the limit is %d", len(s.GetId()), MaxTopicSize)
	}
	return checkFilters(s.GetPubsubTopic(), s.GetContentTopics(), s.GetBloom(), math.MaxInt)
}

// Validate returns a Failure unless the request is well formed.
func (u *Unsubscribe) Validate() error {
	if u == nil {
		return errNoRequest()
	}
	return checkFilters(u.GetPubsubTopic(), u.GetContentTopics(), nil, math.MaxInt)
}

// Validate returns a Failure unless the query is well formed.
func (q *Query) Validate() error {
	if q == nil {
		return errNoRequest()
	}
	if _, known := Order_name[int32(q.GetOrder())]; !known {
		return Failf(Code_CODE_BAD_REQUEST, "order %d is unknown", q.GetOrder())
	}
	if q.GetEnd() != 0 && q.GetEnd() < q.GetStart() {
		return Failf(Code_CODE_BAD_REQUEST, "time range is reversed: it ends before it starts")
	}
	if len(q.GetHashes()) > MaxQueryHashes {
		return Failf(Code_CODE_BAD_REQUEST, "too many hashes: %d, and the limit is %d", len(q.GetHashes()), MaxQueryHashes)
	}
	for _, hash := range q.GetHashes() {
		if len(hash) != HashSize {
			return Failf(Code_CODE_BAD_REQUEST, "a hash is %d bytes, not %d", len(hash), HashSize)
		}
	}
	if c := q.GetCursor(); c != nil {
		byHash := len(c.Hash) == HashSize && len(c.Digest) == 0
		byDigest := len(c.Digest) == HashSize && len(c.Hash) == 0
		if !byHash && !byDigest {
			return Failf(Code_CODE_INVALID_CURSOR, "cursor is %d bytes, not %d", len(c.Hash)+len(c.Digest), HashSize)
		}
	}
	return checkFilters(q.GetPubsubTopic(), q.GetContentTopics(), q.GetBloom(), MaxContentTopics)
}

func errNoRequest() error { return Failf(Code_CODE_BAD_REQUEST, "no request given") }

func checkFilters(pubsubTopic string, contentTopics []string, bloom []byte, limit int) error {
	if pubsubTopic == MailTopic {
		limit = MaxMailTopics
	}
	var err error
	switch {
	case len(contentTopics) > limit:
		err = fmt.Errorf("too many content topics: %d, and the limit is %d", len(contentTopics), limit)
	case len(bloom) != 0 && pubsubTopic != MailTopic:
		err = errors.New("a bloom filter applies only to Waku v1 envelopes")
	case len(bloom) != 0 && len(bloom) != BloomSize:
		err = fmt.Errorf("bloom filter is %d bytes, not %d", len(bloom), BloomSize)
	case pubsubTopic != "":
		err = checkTopic("pubsub topic", pubsubTopic)
	}
	for i := 0; err == nil && i < len(contentTopics); i++ {
		err = checkTopic("content topic", contentTopics[i])
	}
	return failWith(Code_CODE_BAD_REQUEST, err)
}

func checkTopic(what, topic string) error {
	switch {
	case topic == "":
		return fmt.Errorf("%s is empty", what)
	case len(topic) > MaxTopicSize:
		return fmt.Errorf("%s is %d bytes, and the limit is %d", what, len(topic), MaxTopicSize)
	case !utf8.ValidString(topic) || strings.ContainsRune(topic, 0):
		return fmt.Errorf("%s %.80q is not UTF-8 text", what, topic)
	}
	return nil
}

func failWith(code Code, err error) error {
	if err == nil {
		return nil
	}
	return &Failure{Code: code, Reason: err.Error()}
}
