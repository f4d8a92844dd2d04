//go:build unix

package fleet

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/pebble"
	"github.com/wakurouter/wakurouter/store/postgres"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/badlink"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/test/pgtest"
	"github.com/wakurouter/wakurouter/transport/client"
)

const year = 365 * 24 * time.Hour

func TestSyncCostsOneRequestWhenNothingIsMissing(t *testing.T) {
	t.Parallel()
	a, b := newPair(t)
	all := archiveOf(4000, year, 8) // few enough to be summed in one turn, on a busy machine too
	a.put(all)
	b.put(all)
	a.config.CatchUpInterval, b.config.CatchUpInterval = time.Hour, time.Hour
	startAll(b, a)
	for connection := 1.0; connection <= 3; connection++ {
		awaitCount(t, a.Node, "rounds_total", connection)
		harness.Eventually(t, "the answer to be counted", func() bool { return b.metric("sync_exchanges_total", "request") >= connection })
		if requests := b.metric("sync_exchanges_total", "request"); requests != connection || b.queries.Load() > 0 {
			t.Fatalf("%v connections took %v requests and %d queries", connection, requests, b.queries.Load())
		}
		b.link.Cut()
	}
	if peer := a.Status().StorePeers[0]; peer.Method != "sync" || peer.AgreedAt == 0 {
		t.Errorf("the status is %v", peer)
	}
}

func TestSyncFindsAHoleWhateverMadeIt(t *testing.T) {
	t.Parallel()
	all := archiveOf(6000, year, 8)
	for name, before := range map[string]func(*site){
		"an emptied shard": func(a *site) {
			a.put(those(all, func(_ int, e *messages.Entry) bool { return store.ShardOf(e.Message.ContentTopic, 2) == 0 }))
		},
		"a repair":      func(a *site) { a.put(slices.Concat(all[:1000], all[1003:])) },
		"an old backup": func(a *site) { a.put(all[:2500]) },
	} {
		t.Run(name, func(t *testing.T) {
			a, b := newPair(t)
			a.config.DataDir = t.TempDir()
			b.put(all)
			startAll(b, a)
			a.wantJust(all)
			a.stop()
			a.useStore("")
			before(a)
			lacking := len(all) - len(a.held(""))
			startAll(a)
			if a.wantJust(all); a.metric("catchup_messages_total") != float64(lacking) {
				t.Errorf("it fetched %v messages, and lacked %d", a.metric("catchup_messages_total"), lacking)
			}
		})
	}
	for name, narrow := range map[string]func(*supervisor.Config) (kept []*messages.Entry){
		"a shard that is added": func(c *supervisor.Config) []*messages.Entry {
			c.Cluster.PubsubTopics = []string{pubsubTopic}
			return those(all, func(_ int, e *messages.Entry) bool { return e.PubsubTopic == pubsubTopic })
		},
		"a longer age": func(c *supervisor.Config) []*messages.Entry {
			c.Retention.Age = time.Since(time.Unix(0, (all[2999].Time()+all[3000].Time())/2))
			return all[3000:]
		},
		"a higher count": func(c *supervisor.Config) []*messages.Entry {
			c.Retention.Messages = 1000
			return all[5000:]
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a, b := newPair(t)
			b.put(all)
			kept := narrow(&a.config)
			startAll(b, a)
			a.await("the narrow archive", func() bool { return a.holdsJust("", kept) })
			a.stop()
			a.config.Cluster, a.config.Retention = messages.Cluster{}, store.Retention{Messages: 7000}
			startAll(a)
			a.wantJust(all)
			b.wantJust(all)
		})
	}
}

func TestAFirstCopyEndsOverASlowLinkThatKeepsBreaking(t *testing.T) {
	t.Parallel()
	a, b := newPair(t)
	all := archiveOf(3000, year, 500)
	b.put(all)
	b.link.Reshape(badlink.Shape{BitsPerSecond: 4_000_000, RoundTrip: 10 * time.Millisecond})
	startAll(b, a)
	for had := 0; had < len(all); had = len(a.held("")) { // the pauses between dials alone come to half a minute
		harness.Eventually(t, "a part of it", func() bool { return len(a.held("")) >= min(had+200, len(all)) })
		b.link.Cut()
	}
	if !a.holdsJust("", all) {
		t.Error("it holds other messages than its peer")
	}
	if sent := b.metric("sync_messages_total", "sent"); b.link.Connections() < 3 || sent > 3*float64(len(all)) {
		t.Errorf("it took %d connections, and %v messages were sent", b.link.Connections(), sent)
	}
}

func TestFleetsConvergeThroughHolesBoundsAndBrokenLinks(t *testing.T) {
	t.Parallel()
	for seed := range uint64(4) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			random, sites, all := rand.New(rand.NewPCG(seed, 0)), newSites(t, 3), archiveOf(2500, year, 8)
			for i := range 700 { // more of one time than one sum covers
				m := proto.CloneOf(all[1800].Message)
				m.Payload = fmt.Append(nil, "tied ", i)
				all = append(all, messages.NewEntry(pubsubTopic, m, m.Timestamp))
			}
			slices.SortFunc(all, func(a, b *messages.Entry) int { return store.KeyOf(a, 0).Compare(store.KeyOf(b, 0)) })
			holder, kept := make([]int, len(all)), make([][]*messages.Entry, len(sites))
			for i := range holder {
				holder[i] = random.IntN(len(sites))
			}
			for n, s := range sites {
				first := []int{0, 1 + random.IntN(1500), 1 + random.IntN(1500)}[n]
				if kept[n] = all[first:]; n == 1 {
					s.config.Retention.Messages = int64(len(kept[n]))
				} else if n == 2 {
					s.config.Retention.Age = time.Since(time.Unix(0, (all[first-1].Time()+all[first].Time())/2))
				}
				holeStart, scattered := random.IntN(len(all)), random.Float64()
				s.put(those(all, func(i int, _ *messages.Entry) bool {
					inHole := i >= holeStart && i < holeStart+500 || random.Float64() < scattered
					return !inHole || holder[i] == n || n == 0 && i <= 1500 // the others may trim those before they are copied
				}))
			}
			startAll(sites...)
			ctx, mend := context.WithCancel(t.Context())
			var faults sync.WaitGroup
			faults.Go(func() {
				for range 15 {
					select {
					case <-time.After(time.Duration(random.IntN(60)) * time.Millisecond):
						sites[random.IntN(len(sites))].link.Cut()
					case <-ctx.Done():
					}
				}
			})
			awaitKept := func() {
				for n, s := range sites {
					s.await(fmt.Sprint("node ", n, " to hold what it keeps"), func() bool { return s.holdsJust("", kept[n]) })
				}
			}
			awaitKept()
			mend()
			faults.Wait()

			for _, s := range sites {
				s.awaitAgreement()
			}
			awaitKept() // a fetch from before a trim may have ended after it, and waits for the next
			for n, s := range sites {
				s.stop()
				startAll(s)
				if s.wantJust(kept[n]); s.metric("catchup_messages_total") > 0 {
					t.Errorf("node %d fetched %v messages that it had trimmed", n, s.metric("catchup_messages_total"))
				}
			}
		})
	}
}

func TestSyncFillsPostgresAndFromIt(t *testing.T) {
	t.Parallel()
	a, b := newPair(t)
	backend, err := postgres.Open(t.Context(), pgtest.Start(t).NewDatabase(t), postgres.Options{})
	must(t, err)
	t.Cleanup(func() { _ = backend.Close() })
	a.config.Store = backend
	all := archiveOf(3000, 48*time.Hour, 8)
	a.put(those(all, func(i int, _ *messages.Entry) bool { return i%100 != 0 }))
	b.put(those(all, func(i int, _ *messages.Entry) bool { return i%100 != 1 && (i < 500 || i > 1400 || i%100 == 0) }))
	startAll(a, b)
	a.wantJust(all)
	b.wantJust(all)
}

func TestSyncPushesAGapInOrderAndFetchesAMessageWithoutATimestampOnce(t *testing.T) {
	t.Parallel()
	a, b := newPair(t)
	startAll(b, a)
	pushed := newInbox()
	must(t, dial(t, a.address, client.Config{OnMessage: pushed.add}).Subscribe(t.Context(), pubsubTopic, contentTopic))
	b.link.SetDown(true)
	b.link.Cut()
	var hashes []messages.Hash
	var payloads []string
	for i := range 300 {
		m := &messages.WakuMessage{ContentTopic: contentTopic, Payload: fmt.Append(nil, i), Timestamp: time.Now().UnixNano() * int64(min(i%100, 1))}
		published, err := b.Publish(t.Context(), pubsubTopic, m)
		must(t, err)
		hashes, payloads = append(hashes, messages.Hash(published.Hash)), append(payloads, string(m.Payload))
	}
	b.link.SetDown(false)
	if pushed.expectOnce(t, "the subscriber", hashes); !slices.Equal(pushed.payloads, payloads) {
		t.Errorf("the subscriber got %q", pushed.payloads)
	}
	a.awaitAgreement()
	b.awaitAgreement()
	if fetched := a.metric("catchup_messages_total") + b.metric("catchup_messages_total"); fetched != 300 {
		t.Errorf("%v messages were fetched", fetched)
	}
}

func envelopes(count int) (entries []*messages.Entry) {
	for i := range count {
		m := &messages.WakuMessage{ContentTopic: messages.MailContentTopic([4]byte{byte(i % 2)}), Payload: fmt.Append(nil, i), Timestamp: time.Now().Add(-time.Hour).UnixNano()}
		entries = append(entries, messages.NewEntry(messages.MailTopic, m, m.Timestamp))
	}
	return entries
}

func TestEnvelopesGoOnlyToNamedPeersThatWantThem(t *testing.T) {
	t.Parallel()
	mail, plain := envelopes(200), archiveOf(10, time.Hour, 8)
	sites, stranger := newSites(t, 4), newSite(t)
	source, whole, narrow, without := sites[0], sites[1], sites[2], sites[3]
	source.put(slices.Concat(mail, plain))
	source.config.StoreSync = supervisor.StoreSync{Envelopes: true, Anyone: true}
	whole.config.StoreSync.Envelopes, stranger.config.StoreSync.Envelopes = true, true
	narrow.config.StoreSync = supervisor.StoreSync{Envelopes: true, EnvelopeTopics: []string{mail[1].Message.ContentTopic}}
	stranger.config.StorePeers = []string{source.address}
	startAll(append(sites, stranger)...)
	for s, want := range map[*site][]*messages.Entry{
		whole: mail, narrow: those(mail, func(i int, _ *messages.Entry) bool { return i%2 == 1 }), without: nil, stranger: nil,
	} {
		if s.wantJust(plain); !s.holdsJust(messages.MailTopic, want) {
			t.Errorf("with %+v it holds %d envelopes, want %d", s.config.StoreSync, len(s.held(messages.MailTopic)), len(want))
		}
	}
	if method := stranger.Status().StorePeers[0].Method; method != "sync" {
		t.Errorf("a node that answers anyone is followed by %s", method)
	}
}

func TestAPeerThatIsNotNamedListsInstead(t *testing.T) {
	t.Parallel()
	a, b := newPair(t)
	all := archiveOf(300, time.Hour, 8)
	b.put(all)
	b.config.StorePeers = nil
	startAll(b, a)
	a.wantJust(all)
	if method := a.Status().StorePeers[0].Method; method != "store v3" || b.metric("sync_exchanges_total", "ok") > 0 || b.metric("sync_exchanges_total", "not_named") == 0 {
		t.Errorf("it is followed by %s", method)
	}
}

func TestANamedStorePeerGetsIntoAFullNode(t *testing.T) {
	t.Parallel()
	a, b := newPair(t)
	all := archiveOf(300, time.Hour, 8)
	b.put(all)
	b.config.Network.MaxConnections = 1
	startAll(b)
	first := dial(t, b.address, client.Config{})
	if conn, err := client.Dial(t.Context(), b.address, client.Config{}); err == nil {
		harness.Receive(t, conn.Done(), "the full node to turn a stranger away")
	}
	startAll(a)
	if a.wantJust(all); first.Err() != nil {
		t.Errorf("the peer that had the place lost it: %v", first.Err())
	}
}

func TestSyncSkipsABadRowAndAbandonsAPeerThatIsMostlyBad(t *testing.T) {
	t.Parallel()
	all := archiveOf(1000, time.Hour, 8)
	withBad := func(t *testing.T, isBad func(i int) bool) (a, b *site, good []*messages.Entry) {
		a, b = newPair(t)
		backend, err := pebble.Open("", pebble.Options{Shards: 1})
		must(t, err)
		t.Cleanup(func() { _ = backend.Close() })
		b.config.Store = crooked{Backend: backend, Shard: backend.Shards()[0], entry: func(entry *messages.Entry) {
			if isBad(slices.IndexFunc(all, func(e *messages.Entry) bool { return e.Time() == entry.Time() })) {
				entry.Message.Payload = []byte("forged")
			}
		}}
		b.put(all)
		startAll(b, a)
		return a, b, those(all, func(i int, _ *messages.Entry) bool { return !isBad(i) })
	}
	t.Run("the oldest fifty", func(t *testing.T) {
		a, _, good := withBad(t, func(i int) bool { return i < 50 })
		for range 2 { // after a restart, they are all that it lacks
			a.wantJust(good)
			if a.awaitAgreement(); a.metric("catchup_messages_total", "skipped") != 50 || a.metric("catchup_abandoned_total") > 0 {
				t.Fatalf("it skipped %v, and abandoned %v", a.metric("catchup_messages_total", "skipped"), a.metric("catchup_abandoned_total"))
			}
			a.stop()
			startAll(a)
		}
	})
	t.Run("two in three", func(t *testing.T) {
		a, _, good := withBad(t, func(i int) bool { return i%3 > 0 })
		if awaitCount(t, a.Node, "abandoned_total", 1, "false_hash"); !a.holdsJust("", good) {
			t.Errorf("it holds %d messages", len(a.held("")))
		}
	})
}
