package test

import (
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/badlink"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/test/internal/nimrelay"
	"github.com/wakurouter/wakurouter/transport"
)

// publishSized publishes a message that is size bytes encoded, and returns its
// payload and how many relay peers it was said to go to.
func publishSized(t *testing.T, node *supervisor.Node, size int) (string, uint32) {
	t.Helper()
	message := &messages.WakuMessage{}
	if err := proto.Unmarshal(sizedMessage(size), message); err != nil || proto.Size(message) != size {
		t.Fatalf("made a message of %d bytes: %v", proto.Size(message), err)
	}
	published, err := node.Publish(t.Context(), rawShard0, message)
	if err != nil {
		t.Fatal(err)
	}
	return string(message.Payload), published.RelayPeers
}

// joining returns a stand-in that has dialled a node which does not name it.
func joining(t *testing.T, node *supervisor.Node, habits nimrelay.Habits) *nimrelay.Peer {
	t.Helper()
	habits.Topic = rawShard0
	nim := nimrelay.Start(t, habits)
	info, err := peer.AddrInfoFromString(node.Addrs()[0])
	if err == nil {
		err = nim.Connect(t.Context(), *info)
	}
	if err != nil {
		t.Fatal(err)
	}
	return nim
}

func TestAMessageTooLargeForAFrameGoesOnlyToPeersThatReadIt(t *testing.T) {
	t.Parallel()
	node, nim, _ := besideNim(t, supervisor.Config{}, nimrelay.Habits{})
	ours := harness.Embed(t, relayingWith(node))
	awaitRelayPeers(t, node, 2)
	here, there := subscribedTo(t, node), subscribedTo(t, ours)
	var want []string
	for _, c := range []struct{ size, peers int }{{153_576, 2}, {153_577, 1}, {153_590, 1}, {150 << 10, 1}, {100, 2}} {
		payload, peers := publishSized(t, node, c.size)
		if int(peers) != c.peers {
			t.Errorf("%d bytes were said to go to %d peers", c.size, peers)
		}
		wantPayloads(t, here, payload)
		wantPayloads(t, there, payload)
		if c.peers == 2 {
			want = append(want, payload)
		}
	}
	wantRelayed(t, nim, want...)
	wantMetric(t, node, 3, relayDropped, "too_large_for_peer")
	if counts := nim.Counts(); counts.TooLong != 0 {
		t.Errorf("%d frames were too long", counts.TooLong)
	}
}

func TestTheRelayHonoursARaisedMessageLimit(t *testing.T) {
	t.Parallel()
	config := supervisor.Config{NoStore: true, Cluster: messages.Cluster{MaxMessageSize: messages.LargestMessageSize}}
	node, nim, _ := besideNim(t, config, nimrelay.Habits{}) // its own limit is the default
	config.Network.Peers = node.Addrs()[:1]
	alike := harness.Embed(t, config)
	usual := harness.Embed(t, relayingWith(node))
	awaitRelayPeers(t, node, 3)
	for _, size := range []int{messages.LargestMessageSize - 100, 200_000, 160_000} {
		publishSized(t, node, size)
	}
	last, _ := publishSized(t, node, 140_000)
	wantRelayed(t, nim, last)
	wantMetric(t, alike, 5, "wakurouter_requests_total", "relay", "200") // with the probe
	wantMetric(t, node, 6, relayDropped, "too_large_for_peer")
	wantNoLoss(t, alike, usual)
}

func TestAPeerOutsideTheMeshGetsAllOfABurst(t *testing.T) {
	t.Parallel()
	for name, payloads := range map[string][]string{
		"more ids than fit a frame":   numbered("small", 6000),
		"more bytes than fit a frame": numbered(strings.Repeat("x", 100<<10), 5),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			node, source, _ := besideNim(t, supervisor.Config{}, nimrelay.Habits{})
			outside := joining(t, node, nimrelay.Habits{MeshIsFull: true})
			harness.Eventually(t, "a prune", func() bool { return outside.Counts().Prunes > 0 })
			phone := subscribedTo(t, node)
			outside.Publish(rawMessage(rawChat, "behind the prune"))
			wantPayloads(t, phone, "behind the prune")
			phone.HangUp()

			for _, payload := range payloads {
				source.Publish(rawMessage(rawNews, payload))
			}
			for fifths := 1; fifths <= 5; fifths++ { // it may take any time while it moves
				harness.Eventually(t, "more of the burst", func() bool { return len(relayedTo(outside)) >= len(payloads)*fifths/5 })
			}
			if !slices.Equal(slices.Sorted(slices.Values(relayedTo(outside))), slices.Sorted(slices.Values(payloads))) {
				t.Error("other messages came")
			}
			if counts := outside.Counts(); counts.TooLong != 0 {
				t.Errorf("%d frames were too long", counts.TooLong)
			}
			wantNoLoss(t, node)
		})
	}
}

// GossipSub neither sends a message to a peer outside the mesh, nor tells of it once the peer is inside.
func TestAPeerGetsWhatCameJustBeforeItWasGrafted(t *testing.T) {
	t.Parallel()
	node, source, _ := besideNim(t, supervisor.Config{}, nimrelay.Habits{})
	for _, payload := range numbered("before the graft", 3) {
		late := joining(t, node, nimrelay.Habits{})
		awaitRelayPeers(t, node, 2)
		source.Publish(rawMessage(rawChat, payload))
		harness.Eventually(t, payload, func() bool { return slices.Contains(relayedTo(late), payload) })
		if err := late.Close(); err != nil {
			t.Fatal(err)
		}
		awaitRelayPeers(t, node, 1)
	}
}

func TestASlowRelayLinkIsNotTakenForADeadOne(t *testing.T) {
	t.Parallel()
	node, nim, link := besideNim(t, supervisor.Config{}, nimrelay.Habits{})
	link.Reshape(badlink.Shape{BitsPerSecond: 256_000, RoundTrip: 300 * time.Millisecond})
	want := numbered(strings.Repeat("x", 140<<10), 5)
	publishLocally(t, node, rawShard0, rawChat, want...)
	wantRelayed(t, nim, want...)
	wantNoLoss(t, node)
	wantMetric(t, node, 0, relayFaults)
}

func TestTheSameBytesCrossOnTwoTopicsOrAreCounted(t *testing.T) {
	t.Parallel()
	node, nim, _ := besideNim(t, supervisor.Config{}, nimrelay.Habits{})
	nim.Send(harness.Fields{}.Bytes(1, harness.Fields{}.Uint(1, 1).Text(2, rawShard1)))
	nim.Publish(rawMessage(rawNews, "behind the subscription"))
	wantMetric(t, node, 1, "wakurouter_messages_total", "relay")
	ours := harness.Embed(t, relayingWith(node))
	awaitRelayPeers(t, node, 2)
	phone := subscribedTo(t, ours)
	rawFilter(t, phone, 200, rawSubscribe, rawShard1, rawChat)
	publisher, twin := harness.Connect(t, node.Addrs()[0]), rawMessage(rawChat, "twin")
	rawPublish(t, publisher, rawShard0, twin)
	rawPublish(t, publisher, rawShard1, twin)
	wantPayloads(t, phone, "twin", "twin")
	wantMetric(t, node, 1, relayDropped, "same_id_on_other_topic")
}

func TestAMessageOverOnePeersRateIsTakenFromAnother(t *testing.T) {
	t.Parallel()
	config := supervisor.Config{Network: transport.Config{Rates: transport.Rates{Relay: transport.Rate{Count: 1, Per: time.Hour}}}}
	node, hasty, _ := besideNim(t, config, nimrelay.Habits{})
	other := joining(t, node, nimrelay.Habits{})
	awaitRelayPeers(t, node, 2)
	phone, second := subscribedTo(t, node), rawMessage(rawChat, "second")
	hasty.Publish(rawMessage(rawChat, "first"))
	hasty.Publish(second)
	wantMetric(t, node, 1, relayDropped, "validation_ignored")
	other.Publish(second)
	wantPayloads(t, phone, "first", "second")
}

func TestAnUnreadableFrameIsCountedAndEndsNothing(t *testing.T) {
	t.Parallel()
	node, nim, _ := besideNim(t, supervisor.Config{}, nimrelay.Habits{})
	phone := subscribedTo(t, node)
	nim.Send(harness.Fields{0xff})
	nim.Send(nil)
	nim.Publish(sizedMessage(2 << 20))
	nim.Publish(rawMessage(rawChat, "after"))
	wantPayloads(t, phone, "after")
	wantMetric(t, node, 2, relayDropped, "unreadable_frame")
}

func TestRelayedMessagesWaitForABusyNode(t *testing.T) {
	t.Parallel()
	var config supervisor.Config
	held := make(chan struct{})
	release := sync.OnceFunc(func() { close(held) })
	defer release()
	config.Limits.PublishBytes = 50_000
	config.Hooks.Publish = func(request *messages.Publish) error {
		if request.Origin == messages.Origin_ORIGIN_RELAY {
			<-held
		}
		return nil
	}
	node, nim, _ := besideNim(t, config, nimrelay.Habits{})
	phone, want := subscribedTo(t, node), numbered(strings.Repeat("x", 20_000), 5)
	for _, payload := range want {
		nim.Publish(rawMessage(rawChat, payload))
	}
	wantMetric(t, node, 3, "wakurouter_requests_total", "relay", "200") // the third finds no room
	release()
	wantPayloads(t, phone, want...)
	wantNoLoss(t, node)
}

func TestWhatADeafRelayPeerIsOwedIsBoundedAndCounted(t *testing.T) {
	t.Parallel()
	node := harness.Embed(t, supervisor.Config{NoStore: true})
	deaf := harness.Connect(t, node.Addrs()[0])
	deaf.SetStreamHandler("/vac/waku/relay/2.0.0", func(network.Stream) { <-t.Context().Done() })
	joins := harness.Fields{}.Bytes(1, harness.Fields{}.Uint(1, 1).Text(2, rawShard0))
	if _, err := deaf.Open(t, "/vac/waku/relay/2.0.0").Write(joins.Frame()); err != nil {
		t.Fatal(err)
	}
	awaitRelayPeers(t, node, 1)

	const published, size, bound = 600, 149 << 10, 64 << 20
	for range published {
		publishSized(t, node, size)
	}
	held, dropped := harness.Metric(t, node.Metrics(), "wakurouter_relay_backlog_bytes"), harness.Metric(t, node.Metrics(), relayDropped)
	if held > bound*1.01 || dropped < published-bound/size-2 || harness.Metric(t, node.Metrics(), relayDropped, "slow_peer") == 0 {
		t.Errorf("%v bytes are held, and %v messages were counted", held, dropped)
	}
}
