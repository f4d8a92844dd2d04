package actors

import (
	"cmp"
	"fmt"
	"slices"
	"sync"

	"github.com/wakurouter/wakurouter/messages"
)

const maxLagging = 20

// Status describes the tree without asking any actor, so it answers however busy they are.
func (t *Tree) Status() *messages.Status {
	status := &messages.Status{
		Actors:           t.census.count(),
		QueuedBytes:      t.budget.used.Load(),
		QueuedBytesLimit: t.budget.limit,
	}
	for number, health := range t.shards {
		shard := health.status()
		status.Shards = append(status.Shards, shard)
		if shard.Problem != "" && status.Problem == "" {
			status.Problem = fmt.Sprintf("store shard %d: %s", number, shard.Problem)
		}
	}
	if err := t.Err(); err != nil {
		status.Problem = err.Error()
	} else if t.draining.Load() {
		status.Problem = "shutting down"
	}

	backlogs := t.roster.backlogs()
	slices.SortFunc(backlogs, func(a, b backlog) int { return cmp.Compare(b.bytes, a.bytes) })
	for _, b := range backlogs[:min(len(backlogs), maxLagging)] {
		status.Lagging = append(status.Lagging,
			&messages.Backlog{Peer: b.peer.id, Pushes: int64(b.pushes), Bytes: b.bytes, Reachable: b.reachable})
	}
	return status
}

// Subscribers lists every peer's criteria, sorted.
func (t *Tree) Subscribers() []*messages.Subscriber {
	records := t.roster.allSubscriptions()
	slices.SortFunc(records, func(a, b *subscriptionRecord) int { return cmp.Compare(a.peer.id, b.peer.id) })
	var all []*messages.Subscriber
	for _, record := range records {
		if len(all) == 0 || all[len(all)-1].Peer != record.peer.id {
			all = append(all, &messages.Subscriber{Peer: record.peer.id})
		}
		last := all[len(all)-1]
		for _, c := range record.allCriteria() {
			last.Criteria = append(last.Criteria,
				&messages.Subscriber_Criterion{PubsubTopic: c.PubsubTopic, ContentTopic: c.ContentTopic, Dialect: record.dialect})
		}
	}
	for _, subscriber := range all {
		slices.SortFunc(subscriber.Criteria, func(a, b *messages.Subscriber_Criterion) int {
			return cmp.Or(cmp.Compare(a.PubsubTopic, b.PubsubTopic), cmp.Compare(a.ContentTopic, b.ContentTopic))
		})
	}
	return all
}

// census knows every live actor.
type census struct {
	mu       sync.Mutex
	live     map[*supervised]struct{}
	restarts map[*kind]int64
}

func (c *census) add(s *supervised) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.live == nil {
		c.live, c.restarts = map[*supervised]struct{}{}, map[*kind]int64{}
	}
	c.live[s] = struct{}{}
}

func (c *census) remove(s *supervised) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.live, s)
}

func (c *census) restarted(k *kind) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.restarts[k]++
}

func (c *census) count() []*messages.ActorStatus {
	c.mu.Lock()
	defer c.mu.Unlock()
	rows := make([]*messages.ActorStatus, len(kinds))
	for i, k := range kinds {
		rows[i] = &messages.ActorStatus{Kind: k.name, Parent: k.parent, Restarts: c.restarts[k]}
	}
	for s := range c.live {
		row := rows[slices.Index(kinds, s.kind)]
		row.Count++
		row.Queued += int64(max(s.mailbox.UserMessageCount(), 0))
	}
	return rows
}
