//go:build unix

package fleet

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/wakurouter/wakurouter/test/internal/harness"
)

func TestTheLoadTesterSpreadsOverAFleet(t *testing.T) {
	t.Parallel()
	members := startFleet(t, 2, []string{"--peer"})
	args := strings.Fields("loadtest --json --peers 5 --publishers 2 --warmup 0 --duration 1s --rate 10 --timeout 1m")
	for _, m := range members {
		args = append(args, "--node", m.TCP, "--metrics", m.HTTP)
	}
	tester := harness.Run(t, args...)
	code := tester.Wait(t)
	var result struct {
		Nodes []struct {
			Address, Version string
			Peers, Delivered int
			From             []struct{ Delivered int }
			Memory           float64 `json:"peak_memory_bytes"`
		}
	}
	if err := json.Unmarshal([]byte(tester.Stdout()), &result); err != nil || code != 0 || len(result.Nodes) != 2 {
		t.Fatalf("exit code %d, with %s", code, tester.Stdout())
	}
	for i, node := range result.Nodes {
		if peers := 3 - i; node.Address != members[i].TCP || node.Peers != peers || node.Delivered != 10*peers || node.From[1-i].Delivered != 5*peers ||
			node.Version == "" || node.Memory == 0 {
			t.Errorf("node %d: got %+v", i+1, node)
		}
	}
}
