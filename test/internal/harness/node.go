package harness

import (
	"context"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"

	"github.com/wakurouter/wakurouter/supervisor"
)

// Embed starts a node inside the test, and shuts it down afterwards. Unless the
// config says otherwise, its Addrs are a TCP and then a WebSocket port on loopback.
func Embed(t testing.TB, config supervisor.Config) *supervisor.Node {
	t.Helper()
	if config.Network.Listen == nil && config.Network.Host == nil {
		config.Network.Listen = []string{"/ip4/127.0.0.1/tcp/0", "/ip4/127.0.0.1/tcp/0/ws"}
	}
	node, err := supervisor.Start(t.Context(), config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		ctx, cancel := context.WithTimeout(context.Background(), Patience)
		defer cancel()
		if err := node.Shutdown(ctx); err != nil {
			t.Errorf("shut the node down: %v", err)
		}
	})
	return node
}

// Metric sums the series of a counter or gauge that have all the label values.
func Metric(t testing.TB, gatherer prometheus.Gatherer, name string, labelValues ...string) (sum float64) {
	t.Helper()
	families, err := gatherer.Gather()
	if err != nil {
		t.Fatal(err)
	}
	for _, family := range families {
		for _, series := range family.GetMetric() {
			if family.GetName() == name && hasAll(series, labelValues) {
				sum += series.GetCounter().GetValue() + series.GetGauge().GetValue()
			}
		}
	}
	return sum
}

func hasAll(series *dto.Metric, labelValues []string) bool {
	has := map[string]bool{}
	for _, label := range series.GetLabel() {
		has[label.GetValue()] = true
	}
	for _, value := range labelValues {
		if !has[value] {
			return false
		}
	}
	return true
}
