package loadtest

import (
	"strings"
	"testing"
	"time"

	"github.com/rivo/uniseg"
	"pgregory.net/rapid"
)

func wantFit(t rapid.TB, text string) {
	t.Helper()
	for line := range strings.Lines(text) {
		if width := uniseg.StringWidth(strings.TrimSuffix(line, "\n")); width > 80 {
			t.Errorf("this takes %d columns: %s", width, line)
		}
	}
}

// tableWords checks that the table fits, and returns it as one line.
func tableWords(t *testing.T, res *result) string {
	t.Helper()
	var table strings.Builder
	must(t, printTable(&table, res))
	wantFit(t, table.String())
	return strings.Join(strings.Fields(table.String()), " ")
}

func TestEveryScenarioFitsTheScreen(t *testing.T) {
	const many = 123_456_789_012
	for name := range scenarios {
		p, err := parse(t, "--peers 1M --topics 1M --burst 1024 --scenario "+name).plan()
		must(t, err)
		res, long := newResult(p, time.Now()), &latency{P50: 1234, P99: 123_456, Max: 3_600_000}
		res.Node = nodeResult{
			Address: "/dns4/" + strings.Repeat("name.", 30) + "test/tcp/443/wss/p2p/id", Cores: 64, CPUPerPush: 1234, PerPeer: many, PeakMemory: many,
			about: about{Version: "v0.0.0-20261220032430-d27f362d27f3+dirty", Flags: []string{"--data-dir=/" + strings.Repeat("目录", 60)}},
		}
		res.Peers = peerResult{Rejoins: many, CutOff: many, Disconnected: many, NotFound: many}
		res.Publishes = publishResult{many, many, long}
		res.Pushes = pushResult{Delivered: many, Lost: many, Duplicated: many, Repeated: many, Stray: many, Forfeited: many, Latency: long}
		res.Faults = faultResult{many, many, many, many, many, long, long}
		res.Queries = queryResult{Answered: many, Failed: many, Missing: many, Wrong: many, Latency: long}
		res.Errors, res.Tester.Cores = map[string]uint64{strings.Repeat("\x1b", 300): many}, 1000
		res.warn()
		counts := pushCounts{many, many, many}
		node := memberResult{res.Node, maxCount, many, many, counts, []pushCounts{counts, counts}, long, many, many, many, long}
		for _, res.Nodes = range [][]memberResult{nil, {node, node}} {
			if got := tableWords(t, res); !strings.Contains(got, "123,456,789,012 duplicated") {
				t.Errorf("%s: got %s", name, got)
			}
		}
	}
}

func TestWrappingLosesNothing(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		text := rapid.StringOfN(rapid.RuneFrom([]rune("ab, µ語")), 0, 400, -1).Draw(t, "text")
		wrapped := grid{{"name", text}}.String()
		wantFit(t, wrapped)
		if got := strings.Join(strings.Fields(wrapped), ""); got != "name"+strings.ReplaceAll(text, " ", "") {
			t.Fatalf("got %q", wrapped)
		}
	})
}
