package ranges

import (
	"fmt"
	"slices"

	"github.com/wakurouter/wakurouter/messages"
)

// Scope is the part of an archive that is compared.
type Scope struct {
	// PubsubTopics are sorted. None means that nothing is.
	PubsubTopics []string
	// ContentTopics are sorted. None means any.
	ContentTopics []string
}

// NewScope takes the topics in any order.
func NewScope(pubsubTopics, contentTopics []string) Scope {
	tidy := func(topics []string) []string { return slices.Compact(slices.Sorted(slices.Values(topics))) }
	return Scope{tidy(pubsubTopics), tidy(contentTopics)}
}

// IsEmpty reports whether no message is in the scope.
func (s Scope) IsEmpty() bool { return len(s.PubsubTopics) == 0 }

// IsEnvelopes reports whether it is a scope of Waku v1 envelopes, which share none with other messages.
func (s Scope) IsEnvelopes() bool { return has(s.PubsubTopics, messages.MailTopic) }

// LookUpTopic returns the pubsub topic that a scan by hash must name to find the scope's messages.
func (s Scope) LookUpTopic() string {
	if s.IsEnvelopes() {
		return messages.MailTopic
	}
	return ""
}

// Equals reports whether two scopes have the same messages.
func (s Scope) Equals(other Scope) bool {
	return slices.Equal(s.PubsubTopics, other.PubsubTopics) && slices.Equal(s.ContentTopics, other.ContentTopics)
}

// Has reports whether a message of these topics is in the scope.
func (s Scope) Has(pubsubTopic, contentTopic string) bool {
	return has(s.PubsubTopics, pubsubTopic) && (len(s.ContentTopics) == 0 || has(s.ContentTopics, contentTopic))
}

// Within returns what two scopes share.
func (s Scope) Within(other Scope) Scope {
	shared := Scope{PubsubTopics: common(s.PubsubTopics, other.PubsubTopics)}
	if len(s.ContentTopics) == 0 || len(other.ContentTopics) == 0 {
		shared.ContentTopics = slices.Concat(s.ContentTopics, other.ContentTopics)
	} else if shared.ContentTopics = common(s.ContentTopics, other.ContentTopics); len(shared.ContentTopics) == 0 {
		return Scope{}
	}
	return shared
}

func (s Scope) key() string { return fmt.Sprintf("%q%q", s.PubsubTopics, s.ContentTopics) }

func has(sorted []string, topic string) bool {
	_, found := slices.BinarySearch(sorted, topic)
	return found
}

func common(a, b []string) []string {
	return slices.DeleteFunc(slices.Clone(a), func(topic string) bool { return !has(b, topic) })
}
