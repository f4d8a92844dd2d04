package loadtest

import (
	"io"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestNodesThatDoNotRelayLoseWhatIsPublishedAtTheOther(t *testing.T) {
	t.Parallel()
	a, b := &faulty{}, &faulty{}
	b.start(t)
	res := runTest(t.Context(), t, "--publishers 3"+a.start(t)+b.nodeFlag("ws")+impatient)
	wantFailures(t, res, "pushes lost: 50")
	if a.subscribes.Load() != 3 || b.subscribes.Load() != 2 || a.publishes.Load() != 10 || b.publishes.Load() != 10 {
		t.Fatalf("the nodes had %d and %d peers, and %d and %d publishes", a.subscribes.Load(), b.subscribes.Load(), a.publishes.Load(), b.publishes.Load())
	}
	for i, want := range [][]pushCounts{{{30, 30, 0}, {30, 0, 30}}, {{20, 0, 20}, {20, 20, 0}}} {
		if got := res.Nodes[i]; !slices.Equal(got.From, want) || got.Peers != 3-i || got.Accepted != 10 || got.PushLatency.Count != int64(got.Delivered) {
			t.Errorf("node %d: got %+v", i+1, got)
		}
	}
	for _, want := range []string{"0 of 50 published at the peer's own node, 50 of 50 published at another", "do not relay to each other", "tcp and ws"} {
		if got := tableWords(t, res); !strings.Contains(got, want) {
			t.Errorf("the table lacks %q: %s", want, got)
		}
	}
	wantError(t, parse(t, small+a.nodeFlag("tcp")+a.nodeFlag("ws")).run(t.Context(), io.Discard, io.Discard), "addresses 1 and 2 of --node are the same node")
}

func TestEachNodeIsAskedForTheHistoryOfAll(t *testing.T) {
	t.Parallel()
	a, b := &faulty{}, &faulty{}
	res := runTest(t.Context(), t, "--peers 0 --queries 8 --page-size 10"+a.start(t)+b.start(t))
	wantFailures(t, res, "messages missing from history: 40")
	for i, node := range []*faulty{a, b} {
		if got := res.Nodes[i]; got.Answered != 4 || got.Missing != 20 || node.pages.Load() != 4 {
			t.Errorf("node %d answered %d, and got %+v", i+1, node.pages.Load(), got)
		}
	}
}

func TestOnlyASilentPathIsBlamedOnTheRelay(t *testing.T) {
	all, most, none := pushCounts{10, 10, 0}, pushCounts{10, 9, 1}, pushCounts{10, 0, 10}
	for name, test := range map[string]struct {
		paths [][]pushCounts
		want  string
	}{
		"some loss":       {[][]pushCounts{{all, most}, {most, all}}, ""},
		"a broken node":   {[][]pushCounts{{all, all}, {none, none}}, ""},
		"nothing was due": {[][]pushCounts{{all, {}}, {all, {}}}, ""},
		"one way":         {[][]pushCounts{{all, all}, {none, all}}, "node 2 pushed nothing that was published at node 1:"},
		"one left out":    {[][]pushCounts{{all, all, none}, {all, all, none}, {none, none, all}}, "node 3 pushed nothing that was published at node 1 or node 2:"},
	} {
		res := &result{}
		for _, from := range test.paths {
			node := memberResult{From: from}
			for _, counts := range from {
				node.add(counts)
			}
			res.Nodes = append(res.Nodes, node)
		}
		if got := strings.Join(res.relayWarnings(), "\n"); !strings.Contains(got, test.want) || (got == "") != (test.want == "") {
			t.Errorf("%s: got %q", name, got)
		}
	}
}

func TestEveryNodeHasItsShareOfEachRole(t *testing.T) {
	p, err := parse(t, "--node a,b,c,d,e --peers 100 --churning 10 --stalled 10").plan() // every fifth peer is special
	must(t, err)
	var got [5][3]int
	for peer, node := range p.nodeOfEachPeer() {
		got[node][p.roleOfEachPeer()[peer]]++
	}
	for node, roles := range got {
		if roles != [3]int{16, 2, 2} {
			t.Errorf("node %d has %v", node+1, roles)
		}
	}
}

func TestMessagesAreCountedAtTheirOrigin(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		topic, nodes := &topic{seed: rapid.Uint32().Draw(t, "seed")}, rapid.IntRange(1, 7).Draw(t, "nodes")
		var numbers spans
		want := make([]uint64, nodes)
		for _, n := range rapid.SliceOfN(rapid.Uint64Range(0, 30), 0, 60).Draw(t, "numbers") {
			if numbers.add(n) {
				want[topic.origin(n, nodes)]++
			}
		}
		for origin := range nodes {
			if got := topic.publishedAt(origin, nodes, numbers); got != want[origin] {
				t.Fatalf("%v has %d from node %d, and the count is %d", numbers, want[origin], origin, got)
			}
		}
	})
}
