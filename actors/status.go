package actors

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/wakurouter/wakurouter/actors/internal/outbox"
	"github.com/wakurouter/wakurouter/actors/internal/roster"
	"github.com/wakurouter/wakurouter/messages"
)

const maxLagging = 20

// Status describes the tree without asking any actor, so it answers however busy they are.
func (t *Tree) Status() *messages.Status {
	status := t.summary()
	backlogs := t.wiring.budget.Backlogs()
	slices.SortFunc(backlogs, func(a, b outbox.Backlog) int {
		return cmp.Or(cmp.Compare(b.Pushes, a.Pushes), cmp.Compare(b.Bytes, a.Bytes))
	})
	for _, b := range backlogs[:min(len(backlogs), maxLagging)] {
		status.Lagging = append(status.Lagging,
			&messages.Backlog{Peer: b.Peer, Pushes: int64(b.Pushes), Bytes: b.Bytes, Reachable: b.Reachable})
	}
	return status
}

// summary is the status without the peers that lag, which take a visit to every peer.
func (t *Tree) summary() *messages.Status {
	w := t.wiring
	status := &messages.Status{
		QueuedBytes: w.budget.Used(), QueuedBytesLimit: w.config.Limits.QueueBytes,
		Subscribers: int64(w.roster.Len()), SubscribersAway: int64(w.roster.Away()), SubscribersBehind: w.budget.Behind(),
		Warnings: w.board.Warnings(),
	}
	for _, tally := range w.supervisor.Census() {
		status.Actors = append(status.Actors,
			&messages.ActorStatus{Kind: tally.Name, Parent: tally.Parent, Count: tally.Live, Queued: tally.Queued, Restarts: tally.Crashes})
	}
	for number, health := range w.health {
		shard := health.Status()
		status.Shards = append(status.Shards, shard)
		if shard.Problem != "" && status.Problem == "" {
			status.Problem = fmt.Sprintf("store shard %d: %s", number, shard.Problem)
		}
	}
	if err := t.Err(); err != nil {
		status.Problem = err.Error()
	} else if t.entrance.isClosed() {
		status.Problem = "shutting down"
	}
	return status
}

// Subscribers lists every peer's criteria, sorted.
func (t *Tree) Subscribers() []*messages.Subscriber {
	records := t.wiring.roster.Subscriptions()
	slices.SortFunc(records, func(a, b *roster.Subscription) int { return cmp.Compare(a.Peer(), b.Peer()) })
	var all []*messages.Subscriber
	for _, record := range records {
		if len(all) == 0 || all[len(all)-1].Peer != record.Peer() {
			all = append(all, &messages.Subscriber{Peer: record.Peer()})
		}
		last := all[len(all)-1]
		for c := range record.Each {
			last.Criteria = append(last.Criteria,
				&messages.Subscriber_Criterion{PubsubTopic: c.PubsubTopic, ContentTopic: c.ContentTopic, Dialect: record.Dialect()})
		}
	}
	for _, subscriber := range all {
		slices.SortFunc(subscriber.Criteria, func(a, b *messages.Subscriber_Criterion) int {
			return cmp.Or(cmp.Compare(a.PubsubTopic, b.PubsubTopic), cmp.Compare(a.ContentTopic, b.ContentTopic))
		})
	}
	return all
}
