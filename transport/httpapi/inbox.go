package httpapi

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport"
)

const (
	// maxWaiting bounds the messages of one topic, and maxInboxBytes those of an inbox.
	maxWaiting    = 10_000
	maxInboxBytes = 32 << 20
	// entryOverhead is about what an entry weighs beyond its encoding.
	entryOverhead = 300
	// overflowShowsFor is how long health tells of a loss on a topic that is polled.
	overflowShowsFor = time.Minute
)

var errNotSubscribed = messages.Failf(messages.Code_CODE_NOT_FOUND, "not subscribed to that topic")

// inbox keeps messages until they are polled. As in nwaku all clients share it, and a poll takes what it returns.
type inbox struct {
	name string
	// byPubsubTopic says which of a message's topics it is polled by.
	byPubsubTopic bool
	dropped       *prometheus.CounterVec

	// changing is held through a change of subscriptions, and guards link and closed.
	changing sync.Mutex
	link     *link
	closed   bool

	mu     sync.Mutex
	queues map[string]*queue
	bytes  int
	// overflowedAt is when a topic that is polled last lost a message.
	overflowedAt time.Time
}

// queue is what waits under one topic, oldest first.
type queue struct {
	// criteria are those that fill it. The inbox's changing guards them.
	criteria map[filterCriterion]bool
	entries  []*messages.Entry
	bytes    int
	// dropped counts the messages lost since the last poll.
	dropped  int
	isPolled bool
	// seeded has the messages that came from history, and may come live too.
	seeded map[messages.Hash]bool
}

func newInbox(name string, byPubsubTopic bool, counts *counts) *inbox {
	return &inbox{name: name, byPubsubTopic: byPubsubTopic, dropped: counts.dropped, queues: map[string]*queue{}}
}

func weightOf(entry *messages.Entry) int { return proto.Size(entry) + entryOverhead }

func (b *inbox) topicOf(c filterCriterion) string {
	if b.byPubsubTopic {
		return c.PubsubTopic
	}
	return c.ContentTopic
}

func (c filterCriterion) contentTopics() []string {
	if c.ContentTopic == "" {
		return nil
	}
	return []string{c.ContentTopic}
}

// subscribe stops at the first criterion that the node refuses, and keeps those before it.
func (b *inbox) subscribe(ctx context.Context, service transport.Service, criteria []filterCriterion) error {
	b.changing.Lock()
	defer b.changing.Unlock()
	if b.closed {
		return messages.Failf(messages.Code_CODE_UNAVAILABLE, "the node is shutting down")
	}
	if b.dropIfCutOff(); b.link == nil {
		b.link = newLink(service, "http:"+b.name, b.put)
	}
	for _, c := range criteria {
		q := b.queueFor(b.topicOf(c)) // first, since a push may come before the answer
		if err := b.link.subscribe(ctx, &messages.Subscribe{PubsubTopic: c.PubsubTopic, ContentTopics: c.contentTopics()}); err != nil {
			b.removeIfUnused(b.topicOf(c), "unsubscribed")
			return err
		}
		q.criteria[c] = true
	}
	return nil
}

// unsubscribe drops the criteria that match, and reports whether there were any.
func (b *inbox) unsubscribe(matches func(filterCriterion) bool) (some bool, _ error) {
	b.changing.Lock()
	defer b.changing.Unlock()
	b.dropIfCutOff()
	for topic, q := range b.allQueues() {
		for c := range q.criteria {
			if !matches(c) {
				continue
			}
			err := b.link.unsubscribe(&messages.Unsubscribe{PubsubTopic: c.PubsubTopic, ContentTopics: c.contentTopics()})
			if err != nil && messages.AsFailure(err).Code != messages.Code_CODE_NOT_FOUND {
				return some, err
			}
			delete(q.criteria, c)
			some = true
		}
		b.removeIfUnused(topic, "unsubscribed")
	}
	return some, nil
}

// dropIfCutOff forgets subscriptions that the node has ended, so that their clients are told at
// the next poll. The caller holds changing.
func (b *inbox) dropIfCutOff() {
	if b.link == nil || b.link.ctx.Err() == nil {
		return
	}
	for topic, q := range b.allQueues() {
		clear(q.criteria)
		b.removeIfUnused(topic, "cut_off")
	}
	b.link = nil
}

func (b *inbox) close() {
	b.changing.Lock()
	defer b.changing.Unlock()
	if b.closed = true; b.link != nil {
		b.link.end()
		b.dropIfCutOff()
	}
}

func (b *inbox) isEmpty() bool {
	b.changing.Lock()
	defer b.changing.Unlock()
	b.dropIfCutOff()
	return len(b.allQueues()) == 0
}

func (b *inbox) allQueues() map[string]*queue {
	b.mu.Lock()
	defer b.mu.Unlock()
	return maps.Clone(b.queues)
}

func (b *inbox) queueFor(topic string) *queue {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.queues[topic] == nil {
		b.queues[topic] = &queue{criteria: map[filterCriterion]bool{}}
	}
	return b.queues[topic]
}

func (b *inbox) removeIfUnused(topic, reason string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if q := b.queues[topic]; len(q.criteria) == 0 {
		if len(q.entries) > 0 {
			b.dropped.WithLabelValues(reason).Add(float64(len(q.entries)))
		}
		b.bytes -= q.bytes
		delete(b.queues, topic)
	}
}

// put never waits for a poll.
func (b *inbox) put(_ context.Context, entries []*messages.Entry) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, entry := range entries {
		if q := b.queues[b.topicOf(filterCriterion{entry.PubsubTopic, entry.Message.ContentTopic})]; q != nil && !q.seeded[messages.Hash(entry.Hash)] {
			b.insert(q, len(q.entries), entry)
		}
	}
	return nil
}

// seed puts messages from history, oldest first, before those that have come live.
func (b *inbox) seed(topic string, entries []*messages.Entry) {
	b.mu.Lock()
	defer b.mu.Unlock()
	q := b.queues[topic]
	if q == nil {
		return
	}
	q.seeded = map[messages.Hash]bool{}
	for _, entry := range slices.Backward(entries) {
		if !slices.ContainsFunc(q.entries, func(live *messages.Entry) bool { return slices.Equal(live.Hash, entry.Hash) }) {
			q.seeded[messages.Hash(entry.Hash)] = true
			b.insert(q, 0, entry)
		}
	}
}

// insert makes room at the cost of the topic that holds most, so that a busy one cannot crowd out a quiet one.
func (b *inbox) insert(q *queue, at int, entries ...*messages.Entry) {
	weight := 0
	for _, entry := range entries {
		weight += weightOf(entry)
	}
	q.entries, q.bytes, b.bytes = slices.Insert(q.entries, at, entries...), q.bytes+weight, b.bytes+weight
	for len(q.entries) > maxWaiting {
		b.dropOldest(q, "topic_full")
	}
	for b.bytes > maxInboxBytes {
		largest := q
		for _, other := range b.queues {
			if other.bytes > largest.bytes {
				largest = other
			}
		}
		b.dropOldest(largest, "memory_full")
	}
}

func (b *inbox) dropOldest(q *queue, reason string) {
	b.shift(q)
	b.dropped.WithLabelValues(reason).Inc()
	if q.dropped++; q.isPolled {
		b.overflowedAt = time.Now()
	}
}

func (b *inbox) shift(q *queue) *messages.Entry {
	entry := q.entries[0]
	weight := weightOf(entry)
	q.entries[0], q.entries, q.bytes, b.bytes = nil, q.entries[1:], q.bytes-weight, b.bytes-weight
	return entry
}

// poll takes the oldest messages of a topic, up to about so many bytes, and says how many were dropped
// before them. For no bytes it only looks.
func (b *inbox) poll(topic string, bytes int) (entries []*messages.Entry, dropped int, _ error) {
	b.changing.Lock()
	b.dropIfCutOff()
	b.changing.Unlock()

	b.mu.Lock()
	defer b.mu.Unlock()
	q := b.queues[topic]
	if q == nil {
		return nil, 0, errNotSubscribed
	}
	if bytes == 0 {
		return nil, q.dropped, nil
	}
	for left := q.bytes - bytes; len(q.entries) > 0 && q.bytes > left; {
		entries = append(entries, b.shift(q))
	}
	dropped, q.dropped, q.isPolled = q.dropped, 0, true
	return entries, dropped, nil
}

// putBack undoes a poll whose reply broke off.
func (b *inbox) putBack(topic string, entries []*messages.Entry, dropped int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if q := b.queues[topic]; q != nil {
		q.dropped += dropped
		b.insert(q, 0, entries...)
	} else {
		b.dropped.WithLabelValues("unsubscribed").Add(float64(len(entries)))
	}
}

func (b *inbox) isOverflowing() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return time.Since(b.overflowedAt) < overflowShowsFor
}
