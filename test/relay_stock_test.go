package test

import (
	"context"
	"testing"
	"time"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	"github.com/libp2p/go-libp2p/core/network"

	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/badlink"
	"github.com/wakurouter/wakurouter/test/internal/harness"
)

// stockPeer is go-libp2p-pubsub, as in go-waku. It forgets our topics whenever
// either stream ends, opens its own again only four times, and answers no ping.
type stockPeer struct {
	*harness.Peer
	link     *badlink.Link
	topic    *pubsub.Topic
	gossiped *pubsub.Subscription
}

func besideStock(t *testing.T) (*supervisor.Node, stockPeer) {
	t.Helper()
	stock := stockPeer{Peer: &harness.Peer{Host: harness.NewListener(t)}}
	stock.link = badlink.To(t, harness.AddrOf(stock), badlink.Shape{RoundTrip: 20 * time.Millisecond})
	node := harness.Embed(t, naming(stock.link.Addr))
	stock.topic, stock.gossiped = joinGossip(t, stock.Peer)
	awaitRelayPeers(t, node, 1)
	return node, stock
}

func (s stockPeer) reset(direction network.Direction) {
	for _, conn := range s.Network().Conns() {
		for _, stream := range conn.GetStreams() {
			if stream.Protocol() == "/vac/waku/relay/2.0.0" && stream.Stat().Direction == direction {
				_ = stream.Reset()
			}
		}
	}
}

// want passes over probes, and over the peer's own messages.
func (s stockPeer) want(t *testing.T, payloads ...string) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), harness.Patience)
	defer cancel()
	for len(payloads) > 0 {
		m, err := s.gossiped.Next(ctx)
		if err != nil {
			t.Fatalf("still without %q: %v", payloads, err)
		}
		switch got := string(harness.Fields(m.GetData()).Get(t, 1)); {
		case got == payloads[0]:
			payloads = payloads[1:]
		case got != "?" && m.ReceivedFrom != s.ID():
			t.Fatalf("got %q, want %q", got, payloads[0])
		}
	}
}

func TestRelayWithStockPubsubOutlastsResetsOfEitherStream(t *testing.T) {
	t.Parallel()
	for _, direction := range []network.Direction{network.DirInbound, network.DirOutbound} {
		t.Run(direction.String(), func(t *testing.T) {
			t.Parallel()
			node, stock := besideStock(t)
			for _, payload := range numbered("after a reset", 7) {
				stock.reset(direction)
				publishLocally(t, node, rawShard0, rawChat, payload)
				stock.want(t, payload)
				// What the peer publishes before it knows our topics again is its own loss.
				before := harness.Metric(t, node.Metrics(), "wakurouter_messages_total", "relay")
				harness.Eventually(t, "a message from the peer", func() bool {
					return stock.topic.Publish(t.Context(), rawMessage(rawNews, "in")) == nil &&
						harness.Metric(t, node.Metrics(), "wakurouter_messages_total", "relay") > before
				})
			}
			wantNoLoss(t, node)
		})
	}
}

func TestWhatABlackHoleSwallowedReachesAPeerThatAnswersNoPing(t *testing.T) {
	t.Parallel()
	node, stock := besideStock(t)
	stock.link.BlackHole()
	want := numbered("swallowed", 10)
	publishLocally(t, node, rawShard0, rawChat, want...)
	stock.want(t, want...)
	wantNoLoss(t, node)
}
