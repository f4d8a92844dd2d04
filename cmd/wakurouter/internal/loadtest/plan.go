package loadtest

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"time"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/units"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/client"
)

const (
	maxCount = 1_000_000 // of anything, and of anything a second
	minRate  = 0.001
	// besidePayload is room in a message for its topic and timestamp.
	besidePayload = 128
	maxPayload    = messages.LargestMessageSize - besidePayload
)

// plan is a checked Command, with the scenario's values filled in.
type plan struct {
	Scenario   string         `json:"scenario"`
	Nodes      int            `json:"nodes,omitempty"`
	Duration   units.Duration `json:"duration"`
	Warmup     units.Duration `json:"warmup"`
	Peers      int            `json:"peers"`
	Topics     int            `json:"topics"`
	Popularity string         `json:"popularity"`
	Payload    int            `json:"payload_bytes"`
	Rate       float64        `json:"rate"`
	Burst      int            `json:"burst"`
	Publishers int            `json:"publishers"`
	Ephemeral  bool           `json:"ephemeral"`

	Churning int            `json:"churning"`
	Stay     units.Duration `json:"stay"`
	Stalled  int            `json:"stalled"`
	StallFor units.Duration `json:"stall_for"`

	FaultEvery   units.Duration `json:"fault_every"`
	Away         units.Duration `json:"away"`
	RestartEvery units.Duration `json:"restart_every"`

	Queries    float64        `json:"queries"`
	Readers    int            `json:"readers"`
	Preload    int            `json:"preload"`
	PageSize   int            `json:"page_size"`
	HistoryAge units.Duration `json:"history_age"`
	Dialect    string         `json:"dialect"`

	Client      string         `json:"client"`
	Filter      string         `json:"filter"`
	Transport   string         `json:"transport"`
	Muxer       string         `json:"muxer"`
	Agent       string         `json:"agent,omitempty"`
	PubsubTopic string         `json:"pubsub_topic"`
	Ping        units.Duration `json:"ping"`
	Timeout     units.Duration `json:"timeout"`
	MaxP99      units.Duration `json:"max_p99,omitempty"`

	startsNode bool
	trust      *tls.Config
	// unsubscribes has the peers do so at the end, or a ramp's steps would pile up in the nodes.
	unsubscribes bool
}

// scenario holds the defaults that set one scenario apart.
type scenario struct {
	duration                        units.Duration
	peers                           int
	churningPercent, stalledPercent int
	queries                         float64
	faultEvery, restartEvery        units.Duration
	client                          string
}

const (
	shortRun = units.Duration(10 * time.Second)
	// longRun is enough for the default load to fill a stalled peer's buffers.
	longRun = units.Duration(time.Minute)
)

var scenarios = map[string]scenario{
	"fanout":  {duration: shortRun, peers: 1000},
	"churn":   {duration: shortRun, peers: 1000, churningPercent: 20},
	"stalled": {duration: longRun, peers: 1000, stalledPercent: 20},
	"history": {duration: shortRun, queries: 200},
	"mix":     {duration: longRun, peers: 1000, churningPercent: 10, stalledPercent: 2, queries: 20},
	"faults":  {duration: 2 * longRun, peers: 1000, faultEvery: longRun, restartEvery: units.Duration(45 * time.Second), client: "both"},
}

func (c *Command) plan() (plan, error) {
	preset, nodes := scenarios[c.Scenario], len(c.addresses())
	if nodes > 0 {
		preset.restartEvery = 0
	}
	peers := countOr(c.Peers, preset.peers)
	share := func(percent int) int { return (min(peers, maxCount)*percent + 99) / 100 }
	p := plan{
		Nodes: max(nodes, 1), startsNode: nodes == 0,
		Scenario: c.Scenario, Duration: *cmp.Or(c.Duration, &preset.duration), Warmup: c.Warmup,
		Peers: peers, Topics: int(c.Topics), Popularity: c.Popularity,
		Payload: int(c.Payload), Rate: c.Rate, Burst: int(c.Burst), Publishers: int(c.Publishers), Ephemeral: c.Ephemeral,
		Churning: countOr(c.Churning, share(preset.churningPercent)), Stay: c.Stay,
		Stalled: countOr(c.Stalled, share(preset.stalledPercent)), StallFor: c.StallFor,
		FaultEvery: *cmp.Or(c.FaultEvery, &preset.faultEvery), Away: c.Away, RestartEvery: *cmp.Or(c.RestartEvery, &preset.restartEvery),
		Queries: *cmp.Or(c.Queries, &preset.queries), Readers: int(c.Readers), Preload: int(c.Preload),
		PageSize: int(c.PageSize), HistoryAge: c.HistoryAge, Dialect: c.Dialect,
		Client: cmp.Or(unlessAuto(c.Client), preset.client, "one-push"),
		Filter: c.Filter, Transport: c.transport(), Muxer: c.Muxer, Agent: c.Agent,
		PubsubTopic: c.PubsubTopic, Ping: c.Ping, Timeout: c.Timeout, MaxP99: c.MaxP99,
	}
	if p.Queries == 0 {
		p.Readers, p.Preload = 0, 0
	}
	return p, cmp.Or(c.checkNodes(), p.checkLoad(), p.checkHistory(), p.checkSpread())
}

func countOr(given *units.Count, otherwise int) int {
	if given == nil {
		return otherwise
	}
	return int(*given)
}

func unlessAuto(choice string) string {
	if choice == "auto" {
		return ""
	}
	return choice
}

func (p plan) checkLoad() error {
	switch {
	case p.Peers == 0 && p.Queries == 0:
		return errors.New("with no --peers and no --queries there is nothing to measure")
	case min(p.Duration, p.Stay, p.StallFor, p.Ping, p.Timeout) <= 0:
		return errors.New("--duration, --stay, --stall-for, --ping and --timeout must be more than zero")
	case p.Churning > p.Peers-p.Stalled:
		return fmt.Errorf("%d churning and %d stalled peers are more than the %d of --peers", p.Churning, p.Stalled, p.Peers)
	case p.RestartEvery > 0 && p.Churning+p.Stalled > 0:
		return errors.New("churning and stalled peers do not outlast a restart: give --restart-every 0")
	}
	return cmp.Or(
		within("--peers", p.Peers, 0, maxCount),
		within("--topics", p.Topics, 1, maxCount),
		within("--payload, in bytes,", p.Payload, headerSize, maxPayload),
		within("--rate", p.Rate, minRate, maxCount),
		within("--burst", p.Burst, 1, maxInFlight),
		within("--publishers", p.Publishers, 1, maxCount))
}

func (p plan) checkHistory() error {
	if p.Queries == 0 {
		return nil
	}
	if p.HistoryAge != 0 && p.HistoryAge.Std() < minHistoryAge {
		return fmt.Errorf("--history-age must be at least %v", minHistoryAge)
	}
	return cmp.Or(
		within("--queries", p.Queries, minRate, maxCount),
		within("--readers", p.Readers, 1, maxCount),
		within("--page-size", p.PageSize, 1, messages.MaxPageSize),
		within("--preload", p.Preload, p.PageSize, maxCount))
}

// checkSpread refuses a load that would leave a node out of a part of the test.
func (p plan) checkSpread() error {
	for i, n := range []int{p.Peers, p.Publishers, p.Readers} {
		if n > 0 && n < p.Nodes {
			return fmt.Errorf("%s is %d, which is less than one for each of the %d nodes", []string{"--peers", "--publishers", "--readers"}[i], n, p.Nodes)
		}
	}
	return nil
}

func within[N int | float64](flag string, value, least, most N) error {
	if value >= least && value <= most {
		return nil
	}
	return fmt.Errorf("%s must be from %s to %s, not %v", flag, figure(float64(least)), figure(float64(most)), value)
}

func (p plan) hasFaults() bool { return p.FaultEvery > 0 || p.RestartEvery > 0 }

// nodes allows for a saved plan that does not say.
func (p plan) nodes() int { return max(p.Nodes, 1) }

// withPeers keeps the shares of churning and stalled peers.
func (p plan) withPeers(peers int) plan {
	share := func(n int) int { return int(int64(n) * int64(peers) / int64(max(p.Peers, 1))) }
	p.Churning, p.Stalled = share(p.Churning), share(p.Stalled)
	p.Peers = peers
	return p
}

func (p plan) clientConfig() client.Config {
	return client.Config{
		Timeout:          p.Timeout.Std(),
		Muxer:            client.Muxer(unlessAuto(p.Muxer)),
		Filter:           client.Filter(p.Filter),
		Store:            client.Store(unlessAuto(p.Dialect)),
		Agent:            p.Agent,
		TLS:              p.trust,
		OnePushPerStream: p.Client == "one-push",
	}
}
