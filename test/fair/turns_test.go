//go:build linux

package fair

import (
	"context"
	"fmt"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/actors"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport"
)

// slowed makes a small archive answer as a large one does: a scan of many topics takes its time.
// Its writes wait until it is opened.
type slowed struct {
	store.Backend
	opened chan struct{}
}

type slowedShard struct {
	store.Shard
	opened chan struct{}
}

func (s slowed) Shards() (shards []store.Shard) {
	for _, shard := range s.Backend.Shards() {
		shards = append(shards, slowedShard{shard, s.opened})
	}
	return shards
}

func (s slowedShard) Scan(ctx context.Context, scan store.Scan) ([]store.Match, error) {
	if len(scan.ContentTopics) > 1 {
		<-time.After(200 * time.Millisecond)
	}
	return s.Shard.Scan(ctx, scan)
}

func (s slowedShard) Append(ctx context.Context, entries []*messages.Entry) (int, error) {
	<-s.opened
	return s.Shard.Append(context.WithoutCancel(ctx), entries) // however long the test has held it
}

func hundredTopics() (topics []string) {
	for i := range 100 {
		topics = append(topics, fmt.Sprintf("/app/1/%d/proto", i))
	}
	return topics
}

// besideAFlood keeps more wide queries in progress than the node has places, and wants 80 small ones answered.
func besideAFlood(t *testing.T, backend store.Backend, askers func(*supervisor.Node) (wide func(asker int) (status uint64), small func() (status uint64))) {
	opened := make(chan struct{})
	close(opened)
	config := supervisor.Config{Store: slowed{backend, opened}, Limits: actors.Limits{Queries: 64}}
	config.Network.Rates.Store = transport.Rate{Count: 1e6, Per: time.Second}
	node := harness.Embed(t, config)
	must(node.Publish(t.Context(), shard0, message(chat, 10)))
	wide, small := askers(node)

	var flood sync.WaitGroup
	var full, over atomic.Bool
	defer flood.Wait()
	defer over.Store(true)
	for asker := range 100 {
		flood.Go(func() {
			for !over.Load() {
				if wide(asker) == 429 {
					full.Store(true)
					<-time.After(100 * time.Millisecond)
				}
			}
		})
	}
	harness.Eventually(t, "every place to be taken", full.Load)
	for i := range 80 {
		if status := small(); status != 200 {
			t.Fatalf("small query %d got %d", i, status)
		}
	}
}

func TestAGreedyPeerFailsOnlyItsOwnQueries(t *testing.T) {
	onBothBackends(t, func(t *testing.T, open func(*testing.T) store.Backend) {
		besideAFlood(t, open(t), func(node *supervisor.Node) (func(int) uint64, func() uint64) {
			ask := func(p *harness.Peer, topics ...string) uint64 {
				return p.Ask(t, harness.StoreQuery, harness.Fields{}.Text(1, "id").Text(10, shard0).Text(11, topics...)).GetUint(t, 10)
			}
			greedy, neighbour := harness.Connect(t, node.Addrs()[0]), harness.Connect(t, node.Addrs()[0])
			return func(int) uint64 { return ask(greedy, hundredTopics()...) }, func() uint64 { return ask(neighbour, chat) }
		})
	})
}

func TestAnAddressWithEverNewPeerIDsFailsOnlyItsOwnQueries(t *testing.T) {
	onBothBackends(t, func(t *testing.T, open func(*testing.T) store.Backend) {
		besideAFlood(t, open(t), func(node *supervisor.Node) (func(int) uint64, func() uint64) {
			ask := func(address, peer string, topics ...string) uint64 {
				query := &messages.Query{PubsubTopic: shard0, ContentTopics: topics, Peer: peer, Address: netip.MustParseAddr(address).AsSlice()}
				if _, err := node.Service().Query(t.Context(), query); err != nil {
					return uint64(messages.AsFailure(err).Code)
				}
				return 200
			}
			return func(asker int) uint64 {
					return ask(fmt.Sprintf("2001:db8:0:%x::1", asker), string(noise(8)), hundredTopics()...)
				},
				func() uint64 { return ask(otherAddress, "phone", chat) }
		})
	})
}

func TestAFloodOfPublishesLeavesRoomBeforeASlowStore(t *testing.T) {
	onBothBackends(t, func(t *testing.T, open func(*testing.T) store.Backend) {
		for name, c := range map[string]struct {
			peers  int
			modest string
		}{"one peer beside a neighbour": {1, greedyAddress}, "many peers beside another address": {100, otherAddress}} {
			t.Run(name, func(t *testing.T) {
				opened := make(chan struct{})
				node := harness.Embed(t, supervisor.Config{Store: slowed{open(t), opened}, Limits: actors.Limits{PublishBytes: 4 << 20}})
				outcomes, modest := make(chan error, 100), make(chan error, 1)
				publish := func(address, peer string, outcome chan error) {
					node.Service().Publish(&messages.Publish{
						PubsubTopic: shard0, Message: message(chat, 50_000), Peer: peer, Address: netip.MustParseAddr(address).AsSlice(),
					}, func(_ *messages.Published, err error) { outcome <- err })
				}
				for i := range 100 {
					publish(greedyAddress, fmt.Sprint(i%c.peers), outcomes)
				}
				publish(c.modest, "phone", modest)
				close(opened)
				if err := <-modest; err != nil {
					t.Errorf("the modest sender is told: %v", err)
				}
				for range 100 {
					if failure := messages.AsFailure(<-outcomes); failure != nil && (failure.Code != 429 || !strings.Contains(failure.Reason, "try again in 1s")) {
						t.Fatalf("the greedy one is told %d %v", failure.Code, failure)
					}
				}
			})
		}
	})
}

func TestARelayPeerOverItsShareWaitsAndLosesNothing(t *testing.T) {
	t.Parallel()
	opened := make(chan struct{})
	open := sync.OnceFunc(func() { close(opened) })
	defer open()
	node := harness.Embed(t, supervisor.Config{Store: slowed{embedded(t), opened}, Limits: actors.Limits{PublishBytes: 4 << 20}})
	var peers [2]*supervisor.Node
	for i := range peers {
		peers[i] = harness.Embed(t, supervisor.Config{NoStore: true, Network: transport.Config{Peers: node.Addrs()[:1]}})
	}
	metric := func(name string, labels ...string) float64 { return harness.Metric(t, node.Metrics(), name, labels...) }
	harness.Eventually(t, "both links", func() bool { return metric("wakurouter_relay_peers") == 2 })
	arrivals := must(node.Subscribe(t.Context(), shard0, "other"))
	defer arrivals.Close()

	for range 60 {
		must(peers[0].Publish(t.Context(), shard0, message(chat, 50_000)))
	}
	harness.Eventually(t, "the peer to wait", func() bool { return metric("wakurouter_over_share_total", "publishes") > 0 })
	must(peers[1].Publish(t.Context(), shard0, message("other", 10)))
	harness.Receive(t, arrivals.C, "the other peer's message")
	open()
	harness.Eventually(t, "every message to be stored", func() bool { return metric("wakurouter_stored_total") == 61 })
}
