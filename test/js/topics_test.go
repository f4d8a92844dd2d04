package js_test

import (
	"fmt"
	"testing"

	"github.com/wakurouter/wakurouter/test/internal/badlink"
	"github.com/wakurouter/wakurouter/test/internal/harness"
)

func TestSDKReturnsWithOverAHundredTopics(t *testing.T) {
	requirePackages(t, "sdk")
	t.Parallel()
	node := harness.Serve(t, "--filter-ttl", "1ms")
	link := badlink.To(t, node.WS, badlink.Shape{})
	c := startClient(t, "sdk", link.Addr, "0")
	topic := func(i int) string { return fmt.Sprintf("/js/1/room-%d/proto", i) }
	for i := range 101 {
		c.do(t, command{Op: "subscribe", Topic: topic(i)})
	}
	awaitCriteria := func(want float64) {
		harness.Eventually(t, fmt.Sprint(want, " criteria"), func() bool { return harness.Metric(t, node.Metrics(t), "wakurouter_criteria") == want })
	}
	link.SetDown(true)
	link.Cut()
	awaitCriteria(0)
	link.SetDown(false)
	harness.Eventually(t, "a new connection", func() bool { return c.try(t, command{Op: "redial"}).Error == "" })
	awaitCriteria(101)
	publishOverHTTP(t, node, topic(0), "first")
	publishOverHTTP(t, node, topic(100), "last")
	expect(t, c.do(t, command{Op: "receive", Count: 2}), []string{"first", "last"})
	if queries := harness.Metric(t, node.Metrics(t), "wakurouter_requests_total", "store"); queries != 0 {
		t.Errorf("the client made %v queries of its own, and one may name only 100 topics", queries)
	}
}
