//go:build unix

package fleet

import (
	"slices"
	"testing"

	"github.com/libp2p/go-libp2p"

	"github.com/wakurouter/wakurouter/test/internal/badlink"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/test/pgtest"
)

var chat = harness.Topic{Pubsub: pubsubTopic, Content: contentTopic}

// stockSubscribers returns one that keeps its stream, and one that is sent a stream a push.
func stockSubscribers(t *testing.T, node string) (both []*harness.Subscriber) {
	t.Helper()
	for _, agent := range []string{"js-waku", "light-peer"} {
		both = append(both, harness.Connect(t, node, libp2p.UserAgent(agent)).Subscribe(t, chat))
	}
	return both
}

// eachKindOfFleet gives a test the flags that name a peer, and the flags that every node has.
func eachKindOfFleet(t *testing.T, test func(t *testing.T, peerFlags, flags []string)) {
	t.Parallel()
	t.Run("embedded stores", func(t *testing.T) {
		t.Parallel()
		test(t, []string{"--peer", "--store-peer"}, []string{"--catch-up-interval", "1s"})
	})
	t.Run("shared PostgreSQL", func(t *testing.T) {
		t.Parallel()
		test(t, []string{"--peer"}, []string{"--store", pgtest.Start(t).NewDatabase(t)})
	})
}

func TestARollingRestartCostsNoSubscriberAMessage(t *testing.T) {
	eachKindOfFleet(t, func(t *testing.T, peerFlags, flags []string) {
		members := startFleet(t, 3, peerFlags, flags...)
		var subscribers [][]*harness.Subscriber
		for _, m := range members {
			subscribers = append(subscribers, stockSubscribers(t, m.TCP))
		}
		traffic := startStream(t, members)
		for i, signal := range []string{"SIGTERM", "SIGKILL", "SIGTERM"} {
			traffic.awaitMore(t, 60)
			harness.Ends[signal](t, members[i].Served)
			traffic.awaitMore(t, 60)
			members[i].start(t)
			for _, s := range subscribers[i] {
				s.Return(t)
			}
		}
		traffic.awaitMore(t, 60)
		traffic.stop()
		for _, s := range slices.Concat(subscribers...) {
			s.Await(t, traffic.acknowledged.payloads...)
			s.WantPing(t, 200)
			if distinct := len(slices.Compact(slices.Sorted(slices.Values(s.Got)))); len(s.Got) > 2*distinct {
				t.Errorf("one restart made %d pushes of %d messages", len(s.Got), distinct)
			}
		}
	})
}

func TestWhatAnotherNodeTookIsPushedWithoutTheRelay(t *testing.T) {
	eachKindOfFleet(t, func(t *testing.T, peerFlags, flags []string) {
		other := harness.Serve(t, flags...)
		relay := badlink.To(t, other.TCP, badlink.Shape{})
		if flags = append(flags, "--peer", relay.Addr); slices.Contains(peerFlags, "--store-peer") {
			flags = append(flags, "--store-peer", other.TCP)
		}
		node := harness.Serve(t, flags...)
		subscribers, publisher := stockSubscribers(t, node.TCP), harness.Connect(t, other.TCP)
		var sent []string
		publish := func(when string) {
			sent = append(sent, publisher.Publish(t, chat, harness.Labels(when, 10), 0)...)
		}
		for signal, end := range harness.Ends {
			relay.SetDown(true)
			end(t, node)
			publish("down by " + signal)
			node = node.Again(t, flags...)
			publish("unlinked after " + signal)
			for _, s := range subscribers {
				s.Return(t)
			}
			publish("unlinked with subscribers after " + signal)
			for _, s := range subscribers {
				s.Await(t, sent...)
			}
			relay.SetDown(false)
			publish("linking after " + signal)
			for _, s := range subscribers {
				s.AwaitOnce(t, sent[len(sent)-40:]...)
				s.WantPing(t, 200)
			}
		}
	})
}
