package actors

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/subscriptions"
)

// roster holds the records that must survive a crash of the actors that own
// them. Only its owner changes a record. Others read it to rebuild or to report.
type roster struct {
	numbers  atomic.Uint64
	criteria atomic.Int64

	mu            sync.RWMutex
	peers         map[string]*peerRecord
	subscriptions map[uint64]*subscriptionRecord
	lent          map[uint64]messages.Link
}

// peerRecord is owned by the peer's session.
type peerRecord struct {
	id      string
	outbox  outbox
	session atomic.Pointer[actor.PID]
	// attached is nil while the peer is unreachable.
	attached atomic.Pointer[attachment]
	// expiresAt is the end of the TTL in Unix nanoseconds, or zero.
	expiresAt atomic.Int64
	criteria  atomic.Int64
	// subscriptions is for the session's eyes alone.
	subscriptions map[subscriptionKey]*subscriptionRecord
}

func (p *peerRecord) link() messages.Link {
	if a := p.attached.Load(); a != nil {
		return a.link
	}
	return nil
}

type subscriptionKey struct {
	dialect messages.Dialect
	id      string
}

// subscriptionRecord is owned by a subscription actor.
type subscriptionRecord struct {
	subscriptionKey
	number uint64
	peer   *peerRecord
	// ended stops pushes before the fan-outs have heard of the end.
	ended atomic.Bool
	bloom atomic.Pointer[[]byte]

	mu       sync.Mutex
	criteria subscriptions.Criteria
}

func (s *subscriptionRecord) allCriteria() []subscriptions.Criterion {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Keys(s.criteria))
}

func (s *subscriptionRecord) criteriaWhere(passes func(subscriptions.Criterion) bool) []subscriptions.Criterion {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.criteria.Where(passes)
}

func (s *subscriptionRecord) isEmpty() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.criteria) == 0
}

// admits applies the one filter that the index cannot.
func (s *subscriptionRecord) admits(entry *messages.Entry) bool {
	bloom := s.bloom.Load()
	if bloom == nil {
		return true
	}
	topic, isMail := messages.ParseMailContentTopic(entry.Message.ContentTopic)
	return isMail && messages.BloomMatches(*bloom, topic)
}

func newRoster() *roster {
	return &roster{
		peers:         map[string]*peerRecord{},
		subscriptions: map[uint64]*subscriptionRecord{},
		lent:          map[uint64]messages.Link{},
	}
}

func lookUp[K comparable, V any](r *roster, table map[K]V, key K) V {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return table[key]
}

func list[K comparable, V any](r *roster, table map[K]V) []V {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return slices.AppendSeq(make([]V, 0, len(table)), maps.Values(table))
}

func enter[K comparable, V any](r *roster, table map[K]V, key K, value V) {
	r.mu.Lock()
	defer r.mu.Unlock()
	table[key] = value
}

func strike[K comparable, V any](r *roster, table map[K]V, key K) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(table, key)
}

func (r *roster) peer(id string) *peerRecord { return lookUp(r, r.peers, id) }
func (r *roster) allPeers() []*peerRecord    { return list(r, r.peers) }
func (r *roster) addPeer(p *peerRecord)      { enter(r, r.peers, p.id, p) }
func (r *roster) removePeer(p *peerRecord)   { strike(r, r.peers, p.id) }

func (r *roster) subscription(n uint64) *subscriptionRecord { return lookUp(r, r.subscriptions, n) }
func (r *roster) allSubscriptions() []*subscriptionRecord   { return list(r, r.subscriptions) }
func (r *roster) addSubscription(s *subscriptionRecord)     { enter(r, r.subscriptions, s.number, s) }
func (r *roster) removeSubscription(s *subscriptionRecord)  { strike(r, r.subscriptions, s.number) }

func (r *roster) lend(link messages.Link) uint64 {
	number := r.numbers.Add(1)
	enter(r, r.lent, number, link)
	return number
}

func (r *roster) borrow(number uint64) messages.Link { return lookUp(r, r.lent, number) }
func (r *roster) takeBack(number uint64)             { strike(r, r.lent, number) }

// backlogs returns those that are not empty.
func (r *roster) backlogs() []backlog {
	var backlogs []backlog
	for _, p := range r.allPeers() {
		if b := p.outbox.backlog(); b.pushes > 0 {
			b.peer = p
			backlogs = append(backlogs, b)
		}
	}
	return backlogs
}

// pushesToSend counts those that wait for reachable peers.
func (r *roster) pushesToSend() (pushes int) {
	for _, b := range r.backlogs() {
		if b.reachable {
			pushes += b.pushes
		}
	}
	return pushes
}
