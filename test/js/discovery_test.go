package js_test

import (
	"slices"
	"testing"

	"github.com/wakurouter/wakurouter/test/internal/harness"
)

func TestSDKLearnsTheFleetFromOneAddressAndOutlivesThatNode(t *testing.T) {
	requirePackages(t, "sdk")
	t.Parallel()
	second := harness.Serve(t)
	third := harness.Serve(t, "--peer", second.TCP)
	first := harness.Serve(t, "--peer", second.TCP, "--peer", third.TCP)
	harness.AwaitOffer(t, first.WS, 2)

	c := startClient(t, "sdk", first.WS, "0", "peer-exchange")
	c.do(t, command{Op: "subscribe", Topic: chat})
	harness.Eventually(t, "js-waku to dial all three", func() bool { return len(c.do(t, command{Op: "connections"})) == 3 })
	subscribers := func(node *harness.Served) float64 {
		return harness.Metric(t, node.Metrics(t), "wakurouter_subscribers")
	}
	publisher := harness.Connect(t, third.TCP)
	deliver := func(sent []string) {
		t.Helper()
		for _, label := range sent {
			publisher.Ask(t, harness.Lightpush, harness.Fields{}.Text(1, label).Bytes(21, harness.Fields{}.Text(1, label).Text(2, chat)))
		}
		expect(t, slices.Sorted(slices.Values(c.do(t, command{Op: "receive", Count: len(sent)}))), sent)
	}
	harness.Eventually(t, "a second subscription", func() bool { return subscribers(second)+subscribers(third) > 0 })
	deliver(labels("before", 50))
	first.Kill()
	deliver(labels("after", 50))
}
