package rln

import (
	"sync/atomic"
	"testing"

	"github.com/wakurouter/wakurouter/actors"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/test/internal/nimrelay"
	"github.com/wakurouter/wakurouter/test/rlntest"
	"github.com/wakurouter/wakurouter/transport"
)

// gossipWithVersion writes out a version of zero, which gives the message another id on relay.
func gossipWithVersion(t *testing.T, from *nimrelay.Peer, m *messages.WakuMessage) {
	t.Helper()
	harness.Eventually(t, "a stream to the node", func() bool { return from.Publish(append(encode(m), 3<<3, 0)) })
}

func TestAMessageInTwoEncodingsIsTakenTwiceAndForwardedOnce(t *testing.T) {
	t.Parallel()
	node, peers := relayPeers(t, rlntest.NewEndpoint(t, 1), 2)
	subscriber, publisher := subscribe(t, node), harness.Connect(t, node.TCP)
	relayedFirst, pushedFirst := proved("relayed first", 1, 1), proved("pushed first", 1, 2)
	gossipWithVersion(t, peers[0], relayedFirst)
	wantRelayed(t, peers[1], "relayed first")
	push(t, publisher, relayedFirst, 200)

	push(t, publisher, pushedFirst, 200)
	gossipWithVersion(t, peers[0], pushedFirst)
	gossip(t, peers[0], relayedFirst, proved("last", 1, 3))
	wantPushed(t, subscriber, "relayed first", "pushed first", "last")
	wantRelayed(t, peers[1], "relayed first", "pushed first", "last")
}

func TestAMessageWhosePushWasRefusedStillComesByRelay(t *testing.T) {
	t.Parallel()
	from, to := nimrelay.Start(t, nimrelay.Habits{Topic: chat.Pubsub}), nimrelay.Start(t, nimrelay.Habits{Topic: chat.Pubsub})
	var refused atomic.Bool
	node := embed(t, supervisor.Config{
		Network: transport.Config{Peers: []string{from.Addr(), to.Addr()}},
		Hooks: actors.Hooks{Publish: func(*messages.Publish) error {
			if refused.CompareAndSwap(false, true) {
				return messages.Failf(messages.Code_CODE_UNAVAILABLE, "busy")
			}
			return nil
		}},
	})
	subscriber, m := harness.Connect(t, node.Addrs()[0]).Subscribe(t, chat), proved("refused", 1, 1)
	push(t, harness.Connect(t, node.Addrs()[0]), m, 503, "busy")
	gossipWithVersion(t, from, m)
	gossip(t, from, proved("last", 1, 2))
	wantRelayed(t, to, "refused", "last")
	wantPushed(t, subscriber, "refused", "last")
}
