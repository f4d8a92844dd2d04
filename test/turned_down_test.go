package test

import (
	"testing"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/network"

	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
)

// turningDown returns a subscriber with a push in hand. Once release is closed it resets that and
// any other, as go-waku does when it holds no subscription.
func turningDown(t *testing.T, release <-chan struct{}) (*supervisor.Node, *harness.Peer) {
	t.Helper()
	node := harness.Embed(t, supervisor.Config{NoStore: true})
	p := harness.Connect(t, node.Addrs()[0], libp2p.UserAgent("go-waku"))
	rawFilter(t, p, 200, rawSubscribe, rawShard0, rawChat)
	publishLocally(t, node, rawShard0, rawChat, "read")
	wantPayloads(t, p, "read")
	came := make(chan struct{}, 10)
	p.SetStreamHandler(harness.FilterPush, func(stream network.Stream) {
		came <- struct{}{}
		_, _ = stream.Read(make([]byte, 1))
		<-release
		_ = stream.Reset()
	})
	publishLocally(t, node, rawShard0, rawChat, "turned down")
	harness.Receive(t, came, "the push")
	return node, p
}

func TestASubscriberThatTurnsAPushDownForGoodIsEnded(t *testing.T) {
	t.Parallel()
	release := make(chan struct{})
	close(release)
	node, p := turningDown(t, release)
	wantMetric(t, node, 1, "wakurouter_subscribers_ended_total", "refused")
	harness.Eventually(t, "the connection's end", func() bool { return !p.IsConnected() })
	p.Dial(t)
	rawFilter(t, p, 404, rawPing, "")
}

func TestAPushThatCrossesAnUnsubscribeDoesNotHarmTheNextSubscription(t *testing.T) {
	t.Parallel()
	release := make(chan struct{})
	node, p := turningDown(t, release)
	rawFilter(t, p, 200, rawUnsubscribe, rawShard0, rawChat)
	close(release)
	wantMetric(t, node, 1, "wakurouter_reset_pushes_total")

	p.ReadLikeGoWaku()
	rawFilter(t, p, 200, rawSubscribe, rawShard0, rawChat)
	publishLocally(t, node, rawShard0, rawChat, "wanted again")
	wantPayloads(t, p, "wanted again")
	wantMetric(t, node, 0, "wakurouter_cut_off_total")
}
