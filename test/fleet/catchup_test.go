//go:build unix

package fleet

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/pebble"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport"
	"github.com/wakurouter/wakurouter/transport/client"
)

// fill stores messages on two pubsub topics, a millisecond apart from an age on.
func fill(t testing.TB, node *supervisor.Node, count int, age time.Duration) {
	t.Helper()
	const inFlight = 200 // so that a busy machine answers each in time
	first, outcomes := time.Now().Add(-age).UnixNano(), make(chan error, count)
	for i := range count {
		if i >= inFlight {
			must(t, harness.Receive(t, outcomes, "a publish"))
		}
		node.Service().Publish(&messages.Publish{
			PubsubTopic: []string{pubsubTopic, messages.DefaultPubsubTopic}[i%2],
			Message:     &messages.WakuMessage{ContentTopic: contentTopic, Payload: fmt.Append(nil, i), Timestamp: first + int64(i)*1e6},
		}, func(_ *messages.Published, err error) { outcomes <- err })
	}
	for range min(count, inFlight) {
		must(t, harness.Receive(t, outcomes, "a publish"))
	}
}

func history(t testing.TB, address string) []messages.Hash {
	t.Helper()
	hashes, err := historyOf(t, address)
	must(t, err)
	return hashes
}

func awaitCount(t testing.TB, node *supervisor.Node, name string, least float64, labels ...string) {
	t.Helper()
	harness.Eventually(t, fmt.Sprint(name, labels, " to reach ", least), func() bool {
		return harness.Metric(t, node.Metrics(), "wakurouter_catchup_"+name, labels...) >= least
	})
}

func awaitRounds(t testing.TB, node *supervisor.Node, more float64) {
	t.Helper()
	awaitCount(t, node, "rounds_total", harness.Metric(t, node.Metrics(), "wakurouter_catchup_rounds_total")+more)
}

func TestCatchUpFetchesOnlyWhatIsMissingAndPushesNothingOlderThanASubscription(t *testing.T) {
	t.Parallel()
	var fetched atomic.Int64
	source := harness.Embed(t, supervisor.Config{
		Network: transport.Config{NoRateLimit: true},
		Hooks: actors.Hooks{Query: func(q *messages.Query) error {
			fetched.Add(int64(len(q.Hashes)))
			return nil
		}},
	})
	fill(t, source, 450, 90*24*time.Hour)
	// A sweep takes 120 rounds to come, and each has a query for every topic.
	node := harness.Embed(t, supervisor.Config{Cluster: filledTopics, StorePeers: source.Addrs()[:1], CatchUpInterval: 10 * time.Millisecond})
	pushed := newInbox()
	conn := dial(t, node.Addrs()[0], client.Config{OnMessage: pushed.add})
	must(t, conn.Subscribe(t.Context(), pubsubTopic, contentTopic))
	awaitCount(t, node, "messages_total", 450, "copied") // at the start

	fill(t, source, 10, time.Minute)
	_, err := source.Publish(t.Context(), pubsubTopic, &messages.WakuMessage{ContentTopic: contentTopic, Payload: []byte("no timestamp")})
	must(t, err)
	awaitCount(t, node, "messages_total", 461, "copied") // in a round
	fill(t, source, 10, 5*time.Hour)
	awaitCount(t, node, "messages_total", 471, "copied") // in a sweep
	awaitRounds(t, node, 2)
	if got, want := history(t, node.Addrs()[0]), history(t, source.Addrs()[0]); !slices.Equal(got, want) || fetched.Load() != 471 {
		t.Fatalf("fetched %d messages and holds %d, want %d", fetched.Load(), len(got), len(want))
	}

	live, err := conn.Publish(t.Context(), pubsubTopic, &messages.WakuMessage{ContentTopic: contentTopic, Payload: []byte("live")})
	must(t, err)
	if pushed.expectOnce(t, "the subscriber", []messages.Hash{messages.Hash(live.Hash)}); !slices.Equal(pushed.payloads, []string{"no timestamp", "live"}) {
		t.Fatalf("the subscriber got %q", pushed.payloads)
	}
}

func TestAPeerThatReturnsWithTheOnlyCopyIsAskedAtOnce(t *testing.T) {
	t.Parallel()
	config := supervisor.Config{DataDir: t.TempDir()}
	source := harness.Embed(t, config)
	address := source.Addrs()[0]
	node := harness.Embed(t, supervisor.Config{StorePeers: []string{address}, CatchUpInterval: time.Hour})
	awaitCount(t, node, "rounds_total", 1)
	fill(t, source, 5, time.Second)
	fill(t, source, 5, 20*time.Hour)
	must(t, source.Shutdown(t.Context()))
	awaitCount(t, node, "failures_total", 2)

	listen, _, _ := strings.Cut(address, "/p2p/")
	config.Network.Listen = []string{listen}
	harness.Embed(t, config)
	awaitCount(t, node, "messages_total", 10, "copied")
}

func TestARestartGoesOnFromTheLastRound(t *testing.T) {
	t.Parallel()
	var oldestAsked atomic.Int64
	source := harness.Embed(t, supervisor.Config{Hooks: actors.Hooks{Query: func(q *messages.Query) error {
		if q.HashesOnly && q.Start < oldestAsked.Load() {
			oldestAsked.Store(q.Start)
		}
		return nil
	}}})
	fill(t, source, 4, 48*time.Hour)
	config := supervisor.Config{DataDir: t.TempDir(), StorePeers: source.Addrs()[:1], CatchUpWindow: time.Nanosecond}
	node := harness.Embed(t, config)
	awaitCount(t, node, "rounds_total", 1)
	must(t, node.Shutdown(t.Context()))

	fill(t, source, 6, time.Second)
	oldestAsked.Store(time.Now().UnixNano())
	awaitCount(t, harness.Embed(t, config), "messages_total", 6, "copied")
	if reach := time.Since(time.Unix(0, oldestAsked.Load())); reach > time.Hour {
		t.Fatalf("the restart compared %v of history again", reach)
	}
}

func TestCatchUpLeavesOutWhatRetentionWouldTrim(t *testing.T) {
	t.Parallel()
	source := harness.Embed(t, supervisor.Config{Network: transport.Config{NoRateLimit: true}})
	fill(t, source, 30, 3*time.Hour)
	fill(t, source, 100, time.Minute)
	node := harness.Embed(t, supervisor.Config{
		StorePeers: source.Addrs()[:1], CatchUpInterval: 10 * time.Millisecond, Retention: store.Retention{Age: time.Hour, Messages: 40},
	})
	awaitCount(t, node, "rounds_total", 1)
	harness.Eventually(t, "the trim", func() bool { return len(history(t, node.Addrs()[0])) == 40 })
	awaitRounds(t, node, 2)
	before := harness.Metric(t, node.Metrics(), "wakurouter_catchup_messages_total")
	awaitRounds(t, node, 5)
	after := harness.Metric(t, node.Metrics(), "wakurouter_catchup_messages_total")
	if skipped := harness.Metric(t, node.Metrics(), "wakurouter_catchup_messages_total", "skipped"); after != before || skipped != 0 {
		t.Fatalf("fetched %v messages again, and %v that were too old", after-before, skipped)
	}
}

// crooked is an archive of one shard whose answers are tampered with.
type crooked struct {
	store.Backend
	store.Shard
	matches func(store.Scan, []store.Match) []store.Match
	entry   func(*messages.Entry)
}

func (c crooked) Shards() []store.Shard { return []store.Shard{c} }

func (c crooked) Scan(ctx context.Context, scan store.Scan) ([]store.Match, error) {
	matches, err := c.Shard.Scan(ctx, scan)
	if c.matches != nil {
		matches = c.matches(scan, matches)
	}
	return matches, err
}

func (c crooked) Load(ctx context.Context, matches []store.Match) ([]*messages.Entry, error) {
	entries, err := c.Shard.Load(ctx, slices.DeleteFunc(slices.Clone(matches), func(m store.Match) bool { return m.Size == 0 }))
	for i, entry := range entries {
		if entries[i] = proto.CloneOf(entry); c.entry != nil {
			c.entry(entries[i])
		}
	}
	return append(entries, make([]*messages.Entry, len(matches)-len(entries))...), err
}

func TestACrookedStorePeerIsAbandonedAndCounted(t *testing.T) {
	t.Parallel()
	forge := func(entry *messages.Entry) { entry.Message.Payload = []byte("forged") }
	for name, c := range map[string]struct {
		crooked
		want error
	}{
		"a false hash": {crooked{entry: forge}, client.ErrFalseHash},
		"a true hash of another message": {crooked{entry: func(entry *messages.Entry) {
			forge(entry)
			entry.Hash = messages.NewEntry(entry.PubsubTopic, entry.Message, 0).Hash
		}}, client.ErrFalseHash},
		"invented hashes": {crooked{matches: func(scan store.Scan, _ []store.Match) []store.Match {
			matches := make([]store.Match, scan.Limit)
			for i := range matches {
				_, _ = rand.Read(matches[i].Hash[:])
			}
			if len(scan.Hashes) > 1 {
				return nil
			}
			return matches
		}}, client.ErrEndlessHistory},
		"the same page again": {crooked{matches: func(scan store.Scan, _ []store.Match) []store.Match {
			if len(scan.Hashes) > 0 {
				return make([]store.Match, 1)
			}
			return make([]store.Match, scan.Limit)
		}}, client.ErrEndlessHistory},
	} {
		t.Run(name, func(t *testing.T) {
			backend, err := pebble.Open("", pebble.Options{Shards: 1})
			must(t, err)
			t.Cleanup(func() { must(t, backend.Close()) })
			c.Backend, c.Shard = backend, backend.Shards()[0]
			bad, good := harness.Embed(t, supervisor.Config{Store: c.crooked}), harness.Embed(t, supervisor.Config{})
			fill(t, bad, 10, time.Minute)
			fill(t, good, 10, time.Hour)

			node := harness.Embed(t, supervisor.Config{StorePeers: []string{bad.Addrs()[0], good.Addrs()[0]}})
			reason := map[error]string{client.ErrFalseHash: "false_hash", client.ErrEndlessHistory: "endless_pages"}[c.want]
			awaitCount(t, node, "abandoned_total", 1, reason)
			awaitCount(t, node, "rounds_total", 1)
			harness.Eventually(t, "the node to hang up", func() bool { return len(bad.Peers()) == 0 })
			if _, err := node.Backfill(t.Context(), supervisor.Backfill{From: bad.Addrs()[0]}); !errors.Is(err, c.want) {
				t.Errorf("a backfill gave %v, want %v", err, c.want)
			}
			if got := history(t, node.Addrs()[0]); !slices.Equal(got, history(t, good.Addrs()[0])) {
				t.Errorf("the node holds %d messages, want the honest peer's 10", len(got))
			}
		})
	}
}
