package operating

import (
	"testing"

	"github.com/wakurouter/wakurouter/test/internal/harness"
)

func TestMetricsSayHowFullEachLimitIs(t *testing.T) {
	t.Parallel()
	node := harness.Serve(t, "--max-subscribers", "10", "--max-criteria", "20", "--max-connections", "30", "--max-queries", "40",
		"--max-queue-size", "50MB", "--max-publish-queue-size", "60MB", "--mail-listen", "127.0.0.1:0", "--mail-max-peers", "70")
	harness.Serve(t, "--peer", node.TCP, "--store", "off")
	phone := harness.Connect(t, node.TCP)
	subscribe(t, phone, "/a/1/b/c")
	subscribe(t, phone, "/a/1/d/e")

	for limit, want := range map[string][2]float64{
		"subscribers": {1, 10}, "criteria": {2, 20}, "connections": {2, 30}, "queries": {0, 40}, "queue_bytes": {0, 50e6},
		"publish_bytes": {0, 60e6}, "mail_peers": {0, 70},
		"http_streams": {0, 1000}, "relay_peers": {1, 256}, "transfer_bytes": {0, 256 << 20}, "relay_backlog_bytes": {0, 96 << 20},
	} {
		node.AwaitMetric(t, want[1], "wakurouter_limit_max", limit)
		node.AwaitMetric(t, want[0], "wakurouter_limit_used", limit)
	}
}
