package loadtest

import (
	"fmt"
	"strings"
)

// memberResult is one node's part in the run of a fleet.
type memberResult struct {
	nodeResult
	Peers           int    `json:"peers"`
	Accepted        uint64 `json:"publishes_accepted"`
	FailedPublishes uint64 `json:"publishes_failed"`
	pushCounts
	// From splits the pushes by the node at which their message was published.
	From          []pushCounts `json:"from"`
	PushLatency   *latency     `json:"push_latency,omitempty"`
	Answered      uint64       `json:"queries_answered"`
	FailedQueries uint64       `json:"queries_failed"`
	Missing       uint64       `json:"missing"`
	QueryLatency  *latency     `json:"query_latency,omitempty"`
}

type pushCounts struct {
	Owed      uint64 `json:"owed"`
	Delivered uint64 `json:"delivered"`
	Lost      uint64 `json:"lost"`
}

func (c *pushCounts) add(more pushCounts) {
	c.Owed, c.Delivered, c.Lost = c.Owed+more.Owed, c.Delivered+more.Delivered, c.Lost+more.Lost
}

func (c pushCounts) allLost() bool { return c.Owed > 0 && c.Delivered == 0 }

func (r *run) memberResult(node *member, m marks) memberResult {
	res := memberResult{
		Accepted: node.accepted.Load(), FailedPublishes: node.failedPublishes.Load(), PushLatency: node.pushLatency.summary(),
		Answered: node.answered.Load(), FailedQueries: node.failedQueries.Load(), Missing: node.missing.Load(),
		QueryLatency: node.queryLatency.summary(),
	}
	for _, p := range r.peers {
		if p.node == node {
			res.Peers++
		}
	}
	res.nodeResult = m.of(node.index).costs(res.Peers, node.peakMemory)
	res.Address, res.about = node.address, node.about
	for origin := range node.owed {
		owed, delivered := node.owed[origin].Load(), node.delivered[origin].Load()
		res.From = append(res.From, pushCounts{owed, delivered, owed - delivered})
		res.add(res.From[origin])
	}
	return res
}

// byPath splits the pushes into those whose message was published at the peer's own node, and the rest.
func (r *result) byPath() (local, relayed pushCounts) {
	for to, node := range r.Nodes {
		for from, counts := range node.From {
			if from == to {
				local.add(counts)
			} else {
				relayed.add(counts)
			}
		}
	}
	return local, relayed
}

// relayWarnings say where loss is the fleet's wiring, and not its load. A node that pushes nothing
// at all, even of its own, tells nothing of the wiring.
func (r *result) relayWarnings() (warnings []string) {
	const mend = "name each node to the others with --peer"
	if local, relayed := r.byPath(); relayed.allLost() && local.Delivered > 0 {
		return []string{"no message got from one node to another, so the nodes do not relay to each other: " + mend}
	}
	for to, node := range r.Nodes {
		var unheard []string
		for from, counts := range node.From {
			if from != to && counts.allLost() && node.Delivered > 0 {
				unheard = append(unheard, nodeName(from))
			}
		}
		if len(unheard) > 0 {
			warnings = append(warnings, fmt.Sprintf("%s pushed nothing that was published at %s: %s", nodeName(to), strings.Join(unheard, " or "), mend))
		}
	}
	if len(r.Nodes) > 0 && r.Queries.Missing > 0 {
		warnings = append(warnings, "each node is asked for what was published at any, so history is missing unless they relay or share a store")
	}
	return warnings
}

// fleetGrids have a line for each node.
func (r *result) fleetGrids() []grid {
	if len(r.Nodes) == 0 {
		return nil
	}
	pushes := grid{{"node", "peers", "accepted", "failed", "delivered", "lost", "push p50", "push p99"}}
	queries := grid{{"node", "answered", "failed", "missing", "query p50", "query p99"}}
	costs, watched := grid{{"node", "cores", "CPU a push", "memory at most", "an idle peer"}}, false
	for i, n := range r.Nodes {
		number := fmt.Sprint(i + 1)
		pushes = append(pushes, []string{
			number, count(uint64(n.Peers)), count(n.Accepted), count(n.FailedPublishes), count(n.Delivered), count(n.Lost),
			known(n.PushLatency.p50(), millis), known(n.PushLatency.p99(), millis),
		})
		queries = append(queries, []string{
			number, count(n.Answered), count(n.FailedQueries), count(n.Missing), known(n.QueryLatency.p50(), millis), known(n.QueryLatency.p99(), millis),
		})
		costs = append(costs, []string{number, known(n.Cores, hundredths), known(n.CPUPerPush, micros), known(n.PeakMemory, byteSize), known(n.PerPeer, byteSize)})
		watched = watched || n.PeakMemory > 0
	}
	var grids []grid
	if r.Plan.Peers > 0 {
		grids = append(grids, pushes)
	}
	if r.Plan.Queries > 0 {
		grids = append(grids, queries)
	}
	if watched {
		grids = append(grids, costs)
	}
	return grids
}
