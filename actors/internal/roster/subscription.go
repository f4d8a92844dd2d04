package roster

import (
	"maps"
	"math"
	"slices"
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
	criteria criteria
	ended    bool
}

// Lasts reports whether subscriptions in a dialect outlive the process. A subscriber inside
// it ends with it, and a Waku v1 peer says what it wants on each connection.
func Lasts(dialect messages.Dialect) bool {
	return dialect == messages.Dialect_DIALECT_FILTER || dialect == messages.Dialect_DIALECT_LEGACY_FILTER
}

// Peer names the subscriber.
func (s *Subscription) Peer() string { return s.peer.id }

// Number tells the subscription from all others, in messages.
func (s *Subscription) Number() uint64 { return s.number }

// Dialect is that of its pushes.
func (s *Subscription) Dialect() messages.Dialect { return s.dialect }

// ID is the name that its peer gave it.
func (s *Subscription) ID() string { return s.id }

// Feed takes its pushes.
func (s *Subscription) Feed() *outbox.Feed { return s.feed }

// Each yields the criteria, and the receive time after which each applies. The loop must not use the record.
func (s *Subscription) Each(yield func(subscriptions.Criterion, int64) bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range s.criteria {
		if !yield(c.Criterion, c.after) {
			return
		}
	}
}

// Criteria returns a copy of them.
func (s *Subscription) Criteria() subscriptions.Criteria {
	all := subscriptions.Criteria{}
	for c := range s.Each {
		all[c] = struct{}{}
	}
	return all
}

// CriteriaWhere lists those that pass a test.
func (s *Subscription) CriteriaWhere(passes func(subscriptions.Criterion) bool) (passing []subscriptions.Criterion) {
	for c := range s.Each {
		if passes(c) {
			passing = append(passing, c)
		}
	}
	return passing
}

// Lacking lists the wanted criteria that it does not have.
func (s *Subscription) Lacking(wanted subscriptions.Criteria) []subscriptions.Criterion {
	s.mu.Lock()
	defer s.mu.Unlock()
	return wanted.Where(func(c subscriptions.Criterion) bool {
		_, held := s.criteria.find(c)
		return !held
	})
}

// Requests returns those that would make the subscription anew.
func (s *Subscription) Requests() (requests []*messages.Subscribe) {
	contentTopics := map[string][]string{}
	for c := range s.Each {
		contentTopics[c.PubsubTopic] = append(contentTopics[c.PubsubTopic], c.ContentTopic)
	}
	for pubsubTopic, topics := range contentTopics {
		if slices.Contains(topics, "") {
			topics = nil
		}
		requests = append(requests, &messages.Subscribe{Dialect: s.dialect, Id: s.id, PubsubTopic: pubsubTopic, ContentTopics: topics})
	}
	return requests
}

// WantedAfter returns the receive time after which the subscription wants messages on these
// topics, or the end of time.
func (s *Subscription) WantedAfter(pubsubTopic, contentTopic string) int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	after := int64(math.MaxInt64)
	for _, pubsub := range [...]string{pubsubTopic, ""} {
		for _, content := range [...]string{contentTopic, ""} {
			if since, held := s.criteria.find(subscriptions.Criterion{PubsubTopic: pubsub, ContentTopic: content}); held {
				after = min(after, since)
			}
		}
	}
	return after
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

// Growth returns how many criteria a request would add to those of a peer, which may be nil.
func Growth(peer *Peer, request *messages.Subscribe) int {
	wanted := subscriptions.CriteriaOf(request.PubsubTopic, request.ContentTopics)
	if peer != nil {
		if s := peer.Find(request.Dialect, request.Id); s != nil {
			return len(s.Lacking(wanted))
		}
	}
	return len(wanted)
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

// Change adds criteria, each after a receive time, and removes others.
// It changes the record before the index, so that a fan-out which is rebuilding from it cannot
// miss the change. The index is nil before the fan-outs have started.
func (s *Subscription) Change(index Index, add map[subscriptions.Criterion]int64, remove []subscriptions.Criterion) {
	if len(add)+len(remove) == 0 {
		return
	}
	if len(remove) > 0 {
		s.feed.Narrow()
	}
	s.mu.Lock()
	if s.ended {
		add = nil // the session gave up waiting for this request
	}
	before := len(s.criteria)
	s.criteria = s.criteria.changed(add, remove)
	growth := int64(len(s.criteria) - before)
	s.mu.Unlock()
	s.peer.criteria.Add(growth)
	s.peer.roster.criteria.Add(growth)
	s.peer.touch()
	if index != nil {
		index.Reindex(s.number, slices.Collect(maps.Keys(add)), remove)
	}
}

func (s *Subscription) end(index Index) {
	s.feed.Close()
	s.mu.Lock()
	s.ended = true
	s.mu.Unlock()
	s.Change(index, nil, s.CriteriaWhere(func(subscriptions.Criterion) bool { return true }))
}
