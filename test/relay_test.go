package test

import (
	"context"
	"crypto/sha256"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	pubsubpb "github.com/libp2p/go-libp2p-pubsub/pb"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport"
)

// awaitRelayPeers waits until the node's messages on shard 0 go to that many peers.
func awaitRelayPeers(t *testing.T, node *supervisor.Node, count uint32) {
	t.Helper()
	harness.Eventually(t, "relay peers", func() bool {
		probe := &messages.WakuMessage{ContentTopic: "probe", Payload: []byte("?"), Ephemeral: true}
		published, err := node.Publish(t.Context(), rawShard0, probe)
		return err == nil && published.RelayPeers == count && harness.Metric(t, node.Metrics(), "wakurouter_relay_peers") == float64(count)
	})
}

// relayingWith leaves history off, so that a burst need not be stored within its deadline.
func relayingWith(nodes ...*supervisor.Node) supervisor.Config {
	config := supervisor.Config{NoStore: true}
	for _, node := range nodes {
		config.Network.Peers = append(config.Network.Peers, node.Addrs()[0])
	}
	return config
}

// joinGossip puts stock pubsub on a peer, set up as 11/WAKU2-RELAY says.
func joinGossip(t *testing.T, p *harness.Peer) (*pubsub.Topic, *pubsub.Subscription) {
	t.Helper()
	gossip, err := pubsub.NewGossipSub(t.Context(), p,
		pubsub.WithGossipSubProtocols([]protocol.ID{"/vac/waku/relay/2.0.0"}, func(f pubsub.GossipSubFeature, _ protocol.ID) bool {
			return f == pubsub.GossipSubFeatureMesh
		}),
		pubsub.WithMessageSignaturePolicy(pubsub.StrictNoSign), pubsub.WithNoAuthor(), pubsub.WithFloodPublish(true),
		pubsub.WithPeerOutboundQueueSize(1000),
		pubsub.WithMessageIdFn(func(m *pubsubpb.Message) string { id := sha256.Sum256(m.Data); return string(id[:]) }))
	if err != nil {
		t.Fatal(err)
	}
	topic, err := gossip.Join(rawShard0)
	if err != nil {
		t.Fatal(err)
	}
	subscription, err := topic.Subscribe(pubsub.WithBufferSize(10_000))
	if err != nil {
		t.Fatal(err)
	}
	harness.Eventually(t, "the node to join the topic", func() bool { return len(topic.ListPeers()) == 1 })
	return topic, subscription
}

func TestRelayWithStockPubsub(t *testing.T) {
	t.Parallel()
	node := harness.Embed(t, supervisor.Config{})
	phone := connectLooping(t, node)
	rawFilter(t, phone, 200, rawSubscribe, rawShard0, rawChat)
	topic, gossiped := joinGossip(t, harness.Connect(t, node.Addrs()[0]))
	awaitRelayPeers(t, node, 1)

	out := rawMessage(rawChat, "out")
	rawPublish(t, phone, rawShard0, out)
	ctx, cancel := context.WithTimeout(t.Context(), harness.Patience)
	defer cancel()
	for m := (&pubsub.Message{}); !slices.Equal(m.GetData(), out); {
		var err error
		if m, err = gossiped.Next(ctx); err != nil {
			t.Fatal(err)
		}
	}

	in := rawMessage(rawChat, "in")
	sameInOtherBytes := out.Uint(3, 0)
	for _, data := range [][]byte{{0xff}, sizedMessage(150<<10 + 1), rawMessage("", "x"), sameInOtherBytes, in} {
		if err := topic.Publish(t.Context(), data); err != nil {
			t.Fatal(err)
		}
	}
	wantPayloads(t, phone, "out", "in")
	rawPublish(t, phone, rawShard0, in)
	rawPublish(t, phone, rawShard0, rawMessage(rawChat, "end"))
	wantPayloads(t, phone, "end")
	wantMetric(t, node, 3, "wakurouter_relay_dropped_total", "validation_failed")
}

func TestABurstCrossesATriangleOfNodesOnce(t *testing.T) {
	t.Parallel()
	a := harness.Embed(t, relayingWith())
	b := harness.Embed(t, relayingWith(a))
	nodes := []*supervisor.Node{a, b, harness.Embed(t, relayingWith(a, b))}
	const each = 1000
	var readers, publishers sync.WaitGroup
	for _, node := range nodes {
		awaitRelayPeers(t, node, 2)
		subscription, err := node.Subscribe(t.Context(), rawShard0, rawChat)
		if err != nil {
			t.Fatal(err)
		}
		readers.Go(func() {
			seen := map[string]bool{}
			for range 3 * each {
				select {
				case entry := <-subscription.C:
					seen[string(entry.GetHash())] = true
				case <-time.After(harness.Patience):
					t.Errorf("only %d messages came", len(seen))
					return
				}
			}
			if len(seen) != 3*each {
				t.Errorf("%d distinct messages of %d", len(seen), 3*each)
			}
		})
	}
	for n, node := range nodes {
		for i := range each {
			publishers.Add(1)
			message := &messages.WakuMessage{ContentTopic: rawChat, Payload: []byte(strconv.Itoa(n*each + i))}
			node.Service().Publish(&messages.Publish{PubsubTopic: rawShard0, Message: message}, func(_ *messages.Published, err error) {
				if err != nil {
					t.Error(err)
				}
				publishers.Done()
			})
		}
	}
	publishers.Wait()
	readers.Wait()
	for _, node := range nodes {
		wantMetric(t, node, 0, "wakurouter_relay_dropped_total")
	}
}

func TestARelayPeerIsRedialledAndGetsIntoAFullNode(t *testing.T) {
	t.Parallel()
	config := supervisor.Config{DataDir: t.TempDir(), Network: transport.Config{MaxConnections: 2}}
	full := harness.Embed(t, config)
	address := full.Addrs()[0]
	if err := full.Shutdown(t.Context()); err != nil {
		t.Fatal(err)
	}
	listen, _, _ := strings.Cut(address, "/p2p/")
	config.Network.Listen = []string{listen}
	var other *supervisor.Node
	for range 2 { // the second time, the relay peer has lost it
		full = harness.Embed(t, config)
		if other == nil {
			first, second := harness.Connect(t, address), harness.Connect(t, address)
			rawFilter(t, first, 200, rawSubscribe, rawShard0, rawChat)
			rawFilter(t, second, 200, rawSubscribe, rawShard0, rawChat)
			tooMany := harness.NewHost(t)
			_ = tooMany.Connect(t.Context(), first.Node) // it may be closed before this returns
			wantMetric(t, full, 1, "wakurouter_refused_connections_total", "node_full")
			other = harness.Embed(t, relayingWith(full))
			awaitRelayPeers(t, other, 1)
			publishLocally(t, other, rawShard0, rawChat, "got in")
			wantPayloads(t, first, "got in")
		}
		awaitRelayPeers(t, full, 1)
		if err := full.Shutdown(t.Context()); err != nil {
			t.Fatal(err)
		}
	}
}
