package loadtest

import (
	"cmp"
	"runtime"
	"slices"
	"time"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/serve"
)

// result is all that a run found, and the shape of --json. Counts cover the whole
// run. Latencies, rates and costs leave out the warm-up.
type result struct {
	Format   int               `json:"format"`
	Passed   bool              `json:"passed"`
	Failures []string          `json:"failures,omitempty"`
	Warnings []string          `json:"warnings,omitempty"`
	Errors   map[string]uint64 `json:"errors,omitempty"` // how often each text was seen

	Started time.Time `json:"started"`
	Seconds float64   `json:"seconds"` // from the end of the warm-up to the last push
	Plan    plan      `json:"plan"`
	// Unsent counts the publishes and queries that were still not sent a timeout
	// after the schedule's end.
	Unsent uint64 `json:"unsent"`
	// Refused counts the failed requests, of any kind, that a node answered with an error.
	Refused uint64 `json:"refused"`

	Peers     peerResult     `json:"peers"`
	Publishes publishResult  `json:"publishes"`
	Pushes    pushResult     `json:"pushes"`
	Faults    faultResult    `json:"faults,omitzero"`
	Queries   queryResult    `json:"queries"`
	Node      nodeResult     `json:"node"`            // for a fleet, all its nodes together
	Nodes     []memberResult `json:"nodes,omitempty"` // only for a fleet
	Ramp      *rampResult    `json:"ramp,omitempty"`
	Tester    testerResult   `json:"tester"`
	Samples   []sample       `json:"samples"`

	// nodeEnded means that a child crashed, or did not stop cleanly.
	nodeEnded bool
}

type latency struct {
	Count int64   `json:"count"`
	P50   float64 `json:"p50_ms"`
	P99   float64 `json:"p99_ms"`
	Max   float64 `json:"max_ms"`
}

// p50 is zero if nothing was timed, and so is p99.
func (l *latency) p50() float64 { return cmp.Or(l, &latency{}).P50 }
func (l *latency) p99() float64 { return cmp.Or(l, &latency{}).P99 }

type percentile struct {
	Percent float64 `json:"percent"`
	Millis  float64 `json:"ms"`
}

type peerResult struct {
	JoinSeconds    float64 `json:"join_seconds"`
	Rejoins        uint64  `json:"rejoins"`
	FailedRequests uint64  `json:"failed_requests"` // rejoins, pings and unsubscribes
	NotFound       uint64  `json:"not_found"`       // pings that were answered 404
	Disconnected   uint64  `json:"disconnected"`    // by the node, though they were reading
	CutOff         uint64  `json:"cut_off"`         // by the node, while stalled
}

type publishResult struct {
	Accepted uint64   `json:"accepted"`
	Failed   uint64   `json:"failed"`
	Latency  *latency `json:"latency,omitempty"`
}

type pushResult struct {
	Owed       uint64       `json:"owed"`
	Delivered  uint64       `json:"delivered"`
	Lost       uint64       `json:"lost"`
	Duplicated uint64       `json:"duplicated"`
	Repeated   uint64       `json:"repeated"`  // as a fault allows
	Stray      uint64       `json:"stray"`     // damaged, or of another topic
	Unowed     uint64       `json:"unowed"`    // sound, but from the edge of a visit or a failed publish
	Forfeited  uint64       `json:"forfeited"` // by stalled peers that were cut off
	PerSecond  float64      `json:"per_second"`
	Latency    *latency     `json:"latency,omitempty"`
	Curve      []percentile `json:"percentiles,omitempty"`
}

type faultResult struct {
	DeadLinks    uint64   `json:"dead_links"`
	Absences     uint64   `json:"absences"`
	Terminations uint64   `json:"sigterm_restarts"`
	Kills        uint64   `json:"sigkill_restarts"`
	Retried      uint64   `json:"retried_requests"`   // publishes and queries that a restart cut short
	Downtime     *latency `json:"downtime,omitempty"` // from the signal until the node serves again
	CatchUp      *latency `json:"catch_up,omitempty"` // from a peer's return until it has all that it missed
}

type queryResult struct {
	Answered  uint64       `json:"answered"`
	Failed    uint64       `json:"failed"`
	Missing   uint64       `json:"missing"` // accepted messages that an answer lacked
	Wrong     uint64       `json:"wrong"`   // damaged, repeated or out of range
	PerSecond float64      `json:"per_second"`
	Latency   *latency     `json:"latency,omitempty"`
	Curve     []percentile `json:"percentiles,omitempty"`
}

// nodeResult leaves out what is unknown.
type nodeResult struct {
	Address string `json:"address"`
	about
	CPUSeconds  float64 `json:"cpu_seconds,omitempty"`
	Cores       float64 `json:"cores,omitempty"`
	CPUPerPush  float64 `json:"cpu_us_per_push,omitempty"`
	CPUPerQuery float64 `json:"cpu_us_per_query,omitempty"` // only in a run without pushes
	PerPeer     float64 `json:"memory_bytes_per_peer,omitempty"`
	PeakMemory  float64 `json:"peak_memory_bytes,omitempty"`
}

type testerResult struct {
	Version        string   `json:"version"`
	System         string   `json:"system"`
	AvailableCores int      `json:"available_cores"`
	Cores          float64  `json:"cores"`
	CPUPerPush     float64  `json:"cpu_us_per_push,omitempty"`
	Lag            *latency `json:"schedule_lag,omitempty"`
}

// newResult holds what is known before a run.
func newResult(p plan, started time.Time) *result {
	return &result{
		Format: resultFormat, Passed: true, Started: started.Truncate(time.Second), Plan: p,
		Tester: testerResult{Version: serve.Version(), System: runtime.GOOS + "/" + runtime.GOARCH, AvailableCores: runtime.GOMAXPROCS(0)},
	}
}

func (r *run) result(m marks, samples []sample, stopped error) *result {
	t, rates, res := r.tally, m.end.since(m.begin), newResult(r.plan, r.epoch)
	res.Seconds, res.Samples = (m.end.at - m.begin.at).Seconds(), samples
	res.Errors, res.Unsent, res.Refused = t.problemCounts(), t.unsent.Load(), t.refused.Load()
	res.Peers = peerResult{
		JoinSeconds: m.joining.Seconds(), Rejoins: t.joins.Load() - uint64(len(r.peers)),
		FailedRequests: t.failedRequests.Load(), NotFound: t.notFound.Load(),
		Disconnected: t.disconnected.Load(), CutOff: t.cutOff.Load(),
	}
	res.Publishes = publishResult{Accepted: t.accepted.Load(), Failed: t.failedPublishes.Load(), Latency: t.publishLatency.summary()}
	res.Pushes = pushResult{
		Owed: t.owed.Load(), Delivered: t.delivered.Load(), Lost: t.owed.Load() - t.delivered.Load(),
		Duplicated: t.duplicated.Load(), Repeated: t.repeated.Load(), Stray: t.stray.Load(),
		Unowed: t.received.Load() - t.delivered.Load(), Forfeited: t.forfeited.Load(),
		PerSecond: rates.Pushes, Latency: t.pushLatency.summary(), Curve: t.pushLatency.curve(),
	}
	res.Faults = faultResult{
		DeadLinks: t.deadLinks.Load(), Absences: t.absences.Load(), Terminations: t.terminations.Load(), Kills: t.kills.Load(),
		Retried: t.retried.Load(), Downtime: t.downtime.summary(), CatchUp: t.catchUp.summary(),
	}
	res.Queries = queryResult{
		Answered: t.answered.Load(), Failed: t.failedQueries.Load(), Missing: t.missing.Load(), Wrong: t.wrong.Load(),
		PerSecond: rates.Queries, Latency: t.queryLatency.summary(), Curve: t.queryLatency.curve(),
	}
	res.Tester.Cores, res.Tester.Lag = rates.TesterCores, t.lag.summary()
	if rates.Pushes > 0 {
		res.Tester.CPUPerPush = 1e6 * rates.TesterCores / rates.Pushes
	}
	r.addNodes(res, m)
	if stopped != nil {
		res.fail("%s: %v", cutShort, stopped)
	}
	res.judge()
	res.warn()
	if r.child == nil && scenarios[r.plan.Scenario].restartEvery > 0 {
		res.Warnings = append(res.Warnings, "the node was not restarted, since the test did not start it: leave out --node to test restarts")
	}
	return res
}

// addNodes gives a fleet the address of its first node, and a version and flags only if all have the same.
func (r *run) addNodes(res *result, m marks) {
	peak := 0.0
	for _, s := range res.Samples {
		peak = max(peak, s.Node.Memory)
	}
	res.Node = m.costs(len(r.peers), peak)
	res.Node.Address, res.Node.about = r.nodes[0].address, r.nodes[0].about
	if len(r.nodes) == 1 {
		return
	}
	for _, node := range r.nodes {
		res.Nodes = append(res.Nodes, r.memberResult(node, m))
		if node.about.Version != res.Node.Version {
			res.Node.Version = ""
		}
		if !slices.Equal(node.about.Flags, res.Node.Flags) {
			res.Node.Flags = nil
		}
	}
}

// costs takes the most memory in any sample.
func (m marks) costs(peers int, peakMemory float64) nodeResult {
	rates := m.end.since(m.begin)
	costs := nodeResult{
		Cores: rates.NodeCores, CPUSeconds: rates.NodeCores * (m.end.at - m.begin.at).Seconds(),
		PeakMemory: max(peakMemory, m.idle.node.Memory, m.end.node.Memory),
	}
	if rates.Pushes > 0 {
		costs.CPUPerPush = 1e6 * rates.NodeCores / rates.Pushes
	} else if rates.Queries > 0 {
		costs.CPUPerQuery = 1e6 * rates.NodeCores / rates.Queries
	}
	if grown := m.idle.node.Memory - m.empty.node.Memory; grown > 0 && m.empty.node.Memory > 0 && peers > 0 {
		costs.PerPeer = grown / float64(peers)
	}
	return costs
}
