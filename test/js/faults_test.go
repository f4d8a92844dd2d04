package js_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/wakurouter/wakurouter/test/internal/badlink"
	"github.com/wakurouter/wakurouter/test/internal/harness"
)

// subscription is js-waku's to a node, through a link that can fail. The client reads no
// history, so all that it gets is pushed.
type subscription struct {
	*client
	flags     []string
	node      *harness.Served
	link      *badlink.Link
	publisher *harness.Peer
}

func subscribeThroughLink(t *testing.T, flags ...string) *subscription {
	requirePackages(t, "sdk")
	t.Parallel()
	// js-waku redials the address that the node announces. A first run gives the link its own.
	first := harness.Serve(t)
	s := &subscription{link: badlink.To(t, first.WS, badlink.Shape{})}
	first.Kill()
	public, _, _ := strings.Cut(s.link.Addr, "/p2p/")
	s.flags = append([]string{"--rate-limit", "off", "--announce", public}, flags...)
	s.node = first.Again(t, s.flags...)
	s.publisher = harness.Connect(t, s.node.TCP)
	s.client = startClient(t, "sdk", s.link.Addr, "0")
	s.do(t, command{Op: "subscribe", Topic: chat})
	warmUp := s.publish(t, "first", 1, 0)
	expect(t, s.do(t, command{Op: "receive", Count: 1}), warmUp)
	return s
}

func (s *subscription) publish(t *testing.T, prefix string, count, size int) []string {
	t.Helper()
	return s.publisher.Publish(t, harness.Topic{Content: chat}, labels(prefix, count), size)
}

func (s *subscription) comeBack(t *testing.T) {
	t.Helper()
	s.link.SetDown(false)
	harness.Eventually(t, "a new connection", func() bool { // a dial may join one that is failing
		return s.try(t, command{Op: "redial"}).Error == ""
	})
}

// wantWhole also asks the node whether the subscription has ever ended, since js-waku
// subscribes anew on each connection and its ping would succeed either way.
func (s *subscription) wantWhole(t *testing.T, got, want []string) {
	t.Helper()
	expect(t, got, want)
	s.do(t, command{Op: "ping"})
	metrics := s.node.Metrics(t)
	if ended, refused := harness.Metric(t, metrics, "wakurouter_subscribers_ended_total"), harness.Metric(t, metrics, "wakurouter_requests_total", "404"); ended+refused > 0 {
		t.Errorf("%v subscriptions ended, and %v requests got 404", ended, refused)
	}
}

func (s *subscription) wantCounted(t *testing.T, name string) {
	t.Helper()
	if harness.Metric(t, s.node.Metrics(t), name) == 0 {
		t.Errorf("%s is zero, so the fault had no effect", name)
	}
}

func TestSDKGetsWhatADeadLinkSwallowed(t *testing.T) {
	s := subscribeThroughLink(t)
	s.link.BlackHole()
	missed := s.publish(t, "swallowed", 50, 0)
	s.link.CloseAtClient() // as its own monitor would, some seconds later
	s.comeBack(t)
	s.wantWhole(t, s.do(t, command{Op: "receive", Count: len(missed)}), missed)
	s.wantCounted(t, "wakurouter_unconfirmed_pushes_total")
}

func TestSDKGetsWhatPassedWhileItWasAway(t *testing.T) {
	s := subscribeThroughLink(t)
	s.link.SetDown(true)
	s.link.Cut()
	s.node.AwaitMetric(t, 1, "wakurouter_subscribers", "away")
	missed := s.publish(t, "missed", 200, 100_000)
	s.node.AwaitMetric(t, 1, "wakurouter_subscribers", "away")
	s.comeBack(t)
	s.wantWhole(t, s.do(t, command{Op: "receive", Count: len(missed)}), missed)
}

func TestSDKsSubscriptionOutlivesTheProcess(t *testing.T) {
	t.Parallel()
	for signal, end := range harness.Ends {
		t.Run(signal, func(t *testing.T) {
			s := subscribeThroughLink(t)
			s.link.SetDown(true)
			s.link.BlackHole()
			before := s.publish(t, "before", 25, 0)
			s.link.Cut()
			end(t, s.node)
			s.node = s.node.Again(t, s.flags...)
			s.publisher.Return(t)
			missed := slices.Concat(before, s.publish(t, "after", 25, 0))
			s.node.AwaitMetric(t, 1, "wakurouter_subscribers", "away")
			s.comeBack(t)
			s.wantWhole(t, s.do(t, command{Op: "receive", Count: len(missed)}), missed)
		})
	}
}

func TestSDKGetsABurstBeyondItsQueueAtGoWakusPace(t *testing.T) {
	// The queue is small, so that the burst outruns the pace on a slow machine too.
	s := subscribeThroughLink(t, "--push-profile", "js-waku=paced", "--max-peer-queue-size", "1MiB")
	burst := labels("burst", 100)
	publishInBatches(t, s.publisher, harness.Topic{Content: chat}, burst, 140<<10)
	s.wantWhole(t, slices.Sorted(slices.Values(s.do(t, command{Op: "receive", Count: len(burst)}))), burst)
	s.wantCounted(t, "wakurouter_replayed_total")
	if connections := s.link.Connections(); connections != 1 {
		t.Errorf("it needed %d connections", connections)
	}
}
