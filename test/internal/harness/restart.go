package harness

import (
	"slices"
	"strings"
	"testing"
)

// Ends are the two ways in which a node goes down, by the signal's name.
var Ends = map[string]func(testing.TB, *Served){
	"SIGKILL": func(_ testing.TB, s *Served) { s.Kill() },
	"SIGTERM": func(t testing.TB, s *Served) {
		t.Helper()
		if code := s.Terminate(t); code != 0 {
			t.Fatalf("the node stopped with exit code %d", code)
		}
	},
}

// Again starts a node that has ended with the same data directory and libp2p ports, and these flags.
func (s *Served) Again(t testing.TB, flags ...string) *Served {
	t.Helper()
	flags = append(slices.Clone(flags), "--data-dir", s.DataDir)
	for _, address := range []string{s.TCP, s.WS} {
		if listen, _, listens := strings.Cut(address, "/p2p/"); listens {
			flags = append(flags, "--listen", listen)
		}
	}
	return Serve(t, flags...)
}

// AwaitMetric waits until Metric is want.
func (s *Served) AwaitMetric(t testing.TB, want float64, name string, labelValues ...string) {
	t.Helper()
	Eventually(t, strings.Join(append([]string{name}, labelValues...), " "), func() bool {
		return Metric(t, s.Metrics(t), name, labelValues...) == want
	})
}
