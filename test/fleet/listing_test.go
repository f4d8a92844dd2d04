//go:build unix

package fleet

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/actors"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/pebble"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/badlink"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport"
)

const day = 24 * time.Hour

// filledTopics are those that fill uses.
var filledTopics = messages.Cluster{PubsubTopics: []string{pubsubTopic, messages.DefaultPubsubTopic}}

// strictSource refuses a range of over a day, as nwaku does, and shows every other query to watch.
func strictSource(t testing.TB, watch func(*messages.Query)) *supervisor.Node {
	t.Helper()
	var one sync.Mutex
	return harness.Embed(t, supervisor.Config{Network: transport.Config{NoRateLimit: true}, Hooks: actors.Hooks{Query: func(q *messages.Query) error {
		if q.Start != 0 && q.End-q.Start > int64(day) {
			t.Errorf("a query spans %v", time.Duration(q.End-q.Start))
			return messages.Failf(messages.Code_CODE_BAD_REQUEST, "time range exceeds 24h")
		}
		one.Lock()
		defer one.Unlock()
		watch(q)
		return nil
	}}})
}

func expectSameHistory(t testing.TB, node, source *supervisor.Node) {
	t.Helper()
	if got, want := history(t, node.Addrs()[0]), history(t, source.Addrs()[0]); !slices.Equal(got, want) {
		t.Fatalf("the node holds %d messages, and its peer %d", len(got), len(want))
	}
}

// catchUpOnce runs a node until it has compared everything.
func catchUpOnce(t testing.TB, config supervisor.Config) {
	t.Helper()
	node := harness.Embed(t, config)
	awaitCount(t, node, "rounds_total", 1)
	must(t, node.Shutdown(t.Context()))
}

func TestAPeerIsListedADayAtATimeNewestFirstAndEmptyDaysAreJumped(t *testing.T) {
	t.Parallel()
	var queries, newer atomic.Int64
	var lastEnd int64
	source := strictSource(t, func(q *messages.Query) {
		if queries.Add(1); q.Start != 0 && q.End != 0 {
			if lastEnd != 0 && q.End > lastEnd {
				newer.Add(1)
			}
			lastEnd = q.End
		}
	})
	for _, age := range []time.Duration{time.Hour, day + time.Hour, 3 * day, 40 * day, 3000 * day} {
		fill(t, source, 220, age)
	}
	node := harness.Embed(t, supervisor.Config{Cluster: filledTopics, StorePeers: source.Addrs()[:1], CatchUpInterval: time.Hour})
	awaitCount(t, node, "rounds_total", 1)
	if queries.Load() > 250 || newer.Load() > 0 {
		t.Errorf("it took %d queries, of which %d went forward in time", queries.Load(), newer.Load())
	}
	expectSameHistory(t, node, source)

	for _, c := range []struct {
		since, until time.Duration
		want         int64
	}{{5000 * day, 0, 1100}, {50 * day, 0, 880}, {50 * day, 2 * day, 440}} {
		request := supervisor.Backfill{From: source.Addrs()[0], Since: time.Now().Add(-c.since), Until: time.Now().Add(-c.until)}
		if p, err := harness.Embed(t, supervisor.Config{}).Backfill(t.Context(), request); err != nil || p != (supervisor.BackfillProgress{Copied: c.want, Fraction: 1}) {
			t.Errorf("a backfill of %+v gave %+v, %v", c, p, err)
		}
	}
}

func TestAFirstCopyEndsOverALinkThatKeepsDropping(t *testing.T) {
	t.Parallel()
	var link atomic.Pointer[badlink.Link]
	queries := 0
	source := strictSource(t, func(*messages.Query) {
		if queries++; queries%24 == 0 && link.Load() != nil {
			link.Load().Cut()
		}
	})
	fill(t, source, 3000, 3*day) // 60 queries
	fill(t, source, 200, 5*day)
	link.Store(badlink.To(t, source.Addrs()[0], badlink.Shape{}))
	node := harness.Embed(t, supervisor.Config{Cluster: filledTopics, StorePeers: []string{link.Load().Addr}})
	awaitCount(t, node, "rounds_total", 1)
	link.Store(nil)
	expectSameHistory(t, node, source)
}

func TestAFirstCopyEndsAcrossRestarts(t *testing.T) {
	t.Parallel()
	const queriesPerRun = 24
	var left atomic.Int64
	source := strictSource(t, func(*messages.Query) { left.Add(-1) })
	fill(t, source, 3000, time.Hour) // 60 queries
	link := badlink.To(t, source.Addrs()[0], badlink.Shape{RoundTrip: 4 * time.Millisecond})
	config := supervisor.Config{Cluster: filledTopics, DataDir: t.TempDir(), StorePeers: []string{link.Addr}}
	listed := int64(0)
	for runs, done := 1, false; !done; runs++ {
		left.Store(queriesPerRun)
		node := harness.Embed(t, config)
		harness.Eventually(t, "the run to end", func() bool {
			done = harness.Metric(t, node.Metrics(), "wakurouter_catchup_rounds_total") > 0
			return done || left.Load() <= 0
		})
		if listed += queriesPerRun - left.Load(); done {
			expectSameHistory(t, node, source)
		}
		must(t, node.Shutdown(t.Context()))
		if runs == 10 {
			t.Fatalf("the copy has not ended after %d queries", listed)
		}
	}
}

func TestNewMessagesDoNotWaitForALongFirstCopy(t *testing.T) {
	t.Parallel()
	const old = 3000
	var slow atomic.Bool
	pace := time.Tick(300 * time.Millisecond)
	source := strictSource(t, func(q *messages.Query) {
		if len(q.Hashes) > 0 && slow.Load() {
			<-pace
		}
	})
	fill(t, source, old, time.Hour)
	slow.Store(true)
	node := harness.Embed(t, supervisor.Config{Cluster: filledTopics, StorePeers: source.Addrs()[:1], CatchUpInterval: 50 * time.Millisecond})
	awaitCount(t, node, "messages_total", 1, "copied")
	published, err := source.Publish(t.Context(), pubsubTopic, &messages.WakuMessage{ContentTopic: contentTopic, Payload: []byte("new"), Timestamp: time.Now().UnixNano()})
	must(t, err)
	var held []messages.Hash
	harness.Eventually(t, "the new message", func() bool {
		held = history(t, node.Addrs()[0])
		return slices.Contains(held, messages.Hash(published.Hash))
	})
	if slow.Store(false); len(held) > old {
		t.Error("it came after all the old ones")
	}
	awaitCount(t, node, "messages_total", old+1, "copied")
}

func TestNoNoteIsTrustedOverTheArchive(t *testing.T) {
	t.Parallel()
	source := strictSource(t, func(*messages.Query) {})
	for i := range 40 {
		_, err := source.Publish(t.Context(), filledTopics.PubsubTopics[i%2], &messages.WakuMessage{
			ContentTopic: fmt.Sprintf("/fleet/1/%d/proto", i), Payload: make([]byte, 1+i*50), Timestamp: time.Now().Add(-2*day - time.Duration(i)*3*time.Hour).UnixNano(),
		})
		must(t, err)
	}
	notes := func(c *supervisor.Config) string { return filepath.Join(c.DataDir, "catch-up.json") }
	for name, c := range map[string]struct{ before, between func(*supervisor.Config) }{
		"an emptied shard": {between: func(c *supervisor.Config) {
			shard := filepath.Join(c.DataDir, "history", "shard-0")
			must(t, os.RemoveAll(shard))
			must(t, os.Mkdir(shard, 0o700))
		}},
		"an added topic":     {before: func(c *supervisor.Config) { c.Cluster.PubsubTopics = []string{pubsubTopic} }},
		"a longer retention": {before: func(c *supervisor.Config) { c.Retention.Age = 4 * day }},
		"a higher count":     {before: func(c *supervisor.Config) { c.Retention.Messages = 10 }},
		"a higher size":      {before: func(c *supervisor.Config) { c.Cluster.MaxMessageSize = 1024 }},
		"another history of the same size": {between: func(c *supervisor.Config) {
			must(t, os.RemoveAll(filepath.Join(c.DataDir, "history")))
			other := harness.Embed(t, supervisor.Config{DataDir: c.DataDir, Embedded: c.Embedded})
			for i := range 40 {
				fill(t, other, 1, 2*day+time.Duration(i)*3*time.Hour)
			}
			must(t, other.Shutdown(t.Context()))
		}},
		"damaged notes": {
			before:  func(c *supervisor.Config) { c.Retention.Age = 4 * day },
			between: func(c *supervisor.Config) { must(t, os.WriteFile(notes(c), []byte("{\x00"), 0o600)) },
		},
		"notes that cannot be read or written": {before: func(c *supervisor.Config) { must(t, os.MkdirAll(filepath.Join(notes(c), "x"), 0o700)) }},
	} {
		t.Run(name, func(t *testing.T) {
			config := supervisor.Config{
				Cluster: filledTopics, DataDir: t.TempDir(), Embedded: pebble.Options{Shards: 2}, StorePeers: source.Addrs()[:1],
				Retention: store.Retention{Age: 100 * day, Messages: 1000},
			}
			first := config
			if c.before != nil {
				c.before(&first)
			}
			if catchUpOnce(t, first); c.between != nil {
				c.between(&config)
			}
			node := harness.Embed(t, config)
			awaitCount(t, node, "rounds_total", 1)
			held := history(t, node.Addrs()[0])
			if missing := slices.DeleteFunc(history(t, source.Addrs()[0]), func(h messages.Hash) bool { return slices.Contains(held, h) }); len(missing) > 0 {
				t.Errorf("%d of 40 are missing", len(missing))
			}
		})
	}
}

func TestAPeerThatWasEmptyIsAskedAgainAtTheNextStart(t *testing.T) {
	t.Parallel()
	source := strictSource(t, func(*messages.Query) {})
	config := supervisor.Config{Cluster: filledTopics, DataDir: t.TempDir(), StorePeers: source.Addrs()[:1]}
	catchUpOnce(t, config)
	fill(t, source, 10, 9*day)
	awaitCount(t, harness.Embed(t, config), "messages_total", 10, "copied")
}

func TestAnArchiveThatIsUnchangedIsNotListedAgain(t *testing.T) {
	t.Parallel()
	var old atomic.Int64
	source := strictSource(t, func(q *messages.Query) {
		if q.HashesOnly && q.Start < time.Now().Add(-day-time.Hour).UnixNano() {
			old.Add(1)
		}
	})
	for _, age := range []time.Duration{time.Hour, 30 * time.Hour, 9 * day} {
		fill(t, source, 450, age)
	}
	config := supervisor.Config{Cluster: filledTopics, DataDir: t.TempDir(), StorePeers: source.Addrs()[:1], CatchUpInterval: 10 * time.Millisecond}
	catchUpOnce(t, config)
	old.Store(0)
	for range 2 { // the second believes what the first's sweep has left
		node := harness.Embed(t, config)
		awaitCount(t, node, "rounds_total", 5)
		must(t, node.Shutdown(t.Context()))
	}
	if old.Load() > 0 {
		t.Errorf("%d queries went beyond the window", old.Load())
	}
}
