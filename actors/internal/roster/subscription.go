package roster

import (
	"sync"
	"sync/atomic"

	"github.com/wakurouter/wakurouter/actors/internal/outbox"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/subscriptions"
)

// Index is told of each change in a subscription's criteria.
type Index interface {
	Reindex(subscription uint64, add, remove []subscriptions.Criterion)
}

// Subscription is the record that a subscription actor owns, until its session removes it.
type Subscription struct {
	peer    *Peer
	number  uint64
	dialect messages.Dialect
	id      string
	feed    *outbox.Feed
	bloom   atomic.Pointer[[]byte]

	mu       sync.Mutex
	criteria subscriptions.Criteria
	ended    bool
}

// Peer names the subscriber.
func (s *Subscription) Peer() string { return s.peer.id }

// Number tells the subscription from all others, in messages.
func (s *Subscription) Number() uint64 { return s.number }

// Dialect is that of its pushes.
func (s *Subscription) Dialect() messages.Dialect { return s.dialect }

// Feed takes its pushes.
func (s *Subscription) Feed() *outbox.Feed { return s.feed }

// Criteria lists them all.
func (s *Subscription) Criteria() []subscriptions.Criterion {
	return s.CriteriaWhere(func(subscriptions.Criterion) bool { return true })
}

// CriteriaWhere lists those that pass a test.
func (s *Subscription) CriteriaWhere(passes func(subscriptions.Criterion) bool) []subscriptions.Criterion {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.criteria.Where(passes)
}

// Compare returns the wanted criteria that the subscription lacks, and its own that are not wanted.
func (s *Subscription) Compare(wanted subscriptions.Criteria) (lacking, unwanted []subscriptions.Criterion) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return wanted.Without(s.criteria), s.criteria.Without(wanted)
}

// IsEmpty reports whether it has no criteria.
func (s *Subscription) IsEmpty() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.criteria) == 0
}

// Held counts the criteria of its peer, and of all peers.
func (s *Subscription) Held() (byPeer, byAll int64) {
	return s.peer.Criteria(), s.peer.roster.Criteria()
}

// Admits applies the one filter that the index cannot.
func (s *Subscription) Admits(entry *messages.Entry) bool {
	bloom := s.bloom.Load()
	if bloom == nil {
		return true
	}
	topic, isMail := messages.ParseMailContentTopic(entry.Message.ContentTopic)
	return isMail && messages.BloomMatches(*bloom, topic)
}

// The methods below are the owner's.

// SetBloom narrows the subscription to the Waku v1 topics in a filter. An empty one admits all.
func (s *Subscription) SetBloom(bloom []byte) {
	if len(bloom) == 0 {
		s.bloom.Store(nil)
	} else {
		s.bloom.Store(&bloom)
	}
}

// Change changes the record before the index, so that a fan-out which is rebuilding
// from it cannot miss the change.
func (s *Subscription) Change(index Index, add, remove []subscriptions.Criterion) {
	s.mu.Lock()
	if s.ended {
		add = nil // the session gave up waiting for this request
	}
	before := len(s.criteria)
	if s.criteria == nil {
		s.criteria = make(subscriptions.Criteria, len(add))
	}
	for _, criterion := range add {
		s.criteria[criterion] = struct{}{}
	}
	for _, criterion := range remove {
		delete(s.criteria, criterion)
	}
	growth := int64(len(s.criteria) - before)
	s.mu.Unlock()
	s.peer.criteria.Add(growth)
	s.peer.roster.criteria.Add(growth)
	index.Reindex(s.number, add, remove)
}

func (s *Subscription) end(index Index) {
	s.feed.Close()
	s.mu.Lock()
	s.ended = true
	s.mu.Unlock()
	s.Change(index, nil, s.Criteria())
}
