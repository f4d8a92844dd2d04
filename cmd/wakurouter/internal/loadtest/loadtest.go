// Package loadtest measures a Waku node under many light peers.
//
// A Command becomes a plan, and a run carries the plan out: peers subscribe,
// messages are published on a schedule, and each peer is judged by what it was
// owed. The result is printed as a table, as JSON or as a page. A ramp is a
// series of runs, and a comparison reads two saved results.
package loadtest

import (
	"context"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime/debug"
	"strings"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/light"
	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/printable"
	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/textfile"
	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/units"
	"github.com/wakurouter/wakurouter/store"
)

// Command is `wakurouter loadtest`. A nil field takes the scenario's value.
type Command struct {
	Node       []string        `group:"Node" sep:"none" placeholder:"ADDRESS" help:"The node to test: a multiaddr, an enr: record, or the first that answers of an enrtree:// URL. Repeat it to spread the load over a fleet. Without it, a node is started for the run."`
	NameServer string          `group:"Node" placeholder:"IP[:PORT]" help:"Where that URL is looked up. Default: the system's resolver."`
	CAFile     textfile.Path   `group:"Node" name:"ca-file" placeholder:"FILE" help:"For secure WebSocket, trust the authorities in this PEM file and no others."`
	PID        []int           `group:"Node" name:"pid" placeholder:"PID" help:"Process id of each --node, to measure its CPU, memory and descriptors (Linux)."`
	Metrics    []string        `group:"Node" sep:"none" placeholder:"URL" help:"Prometheus page of each --node, to sample its goroutines, and its CPU and memory from afar."`
	DataDir    []textfile.Path `group:"Node" sep:"none" placeholder:"DIR" help:"Data directory of each --node, to sample its size."`
	ServeArgs  []string        `arg:"" optional:"" name:"serve-flags" help:"After --, more flags for the node that is started."`

	Scenario   string          `group:"Load" enum:"fanout,churn,stalled,history,mix,faults" default:"fanout" help:"One of fanout, churn, stalled, history, mix and faults."`
	Duration   *units.Duration `group:"Load" placeholder:"DURATION" help:"How long to measure (10s; 1m in stalled and mix; 2m in faults)."`
	Warmup     units.Duration  `group:"Load" default:"2s" help:"Load before that, counted for loss but not timed."`
	Peers      *units.Count    `group:"Load" placeholder:"N" help:"Subscribers (1000; none in history)."`
	Topics     units.Count     `group:"Load" default:"1" help:"Content topics. Each peer subscribes to one."`
	Popularity string          `group:"Load" enum:"uniform,skewed" default:"uniform" help:"How peers and messages spread over topics: uniform, or skewed by Zipf's law."`
	Payload    units.Size      `group:"Load" default:"1KiB" help:"Size of each payload."`
	Rate       float64         `group:"Load" default:"5" help:"Messages published a second."`
	Burst      units.Count     `group:"Load" default:"1" help:"Messages published at once, to one topic. The rate stays the same."`
	Publishers units.Count     `group:"Load" default:"16" help:"Connections that share the publishing."`
	Ephemeral  bool            `group:"Load" help:"Mark the pushed messages as not to be stored."`

	Churning *units.Count   `group:"Churn and stalls" placeholder:"N" help:"Peers that keep leaving and returning (20% in churn, 10% in mix)."`
	Stay     units.Duration `group:"Churn and stalls" default:"5s" help:"How long a churning peer stays, on average."`
	Stalled  *units.Count   `group:"Churn and stalls" placeholder:"N" help:"Peers that stop reading (20% in stalled, 2% in mix)."`
	StallFor units.Duration `group:"Churn and stalls" default:"1m" help:"How long a stall lasts, at least, unless the run ends first."`

	FaultEvery   *units.Duration `group:"Faults" placeholder:"DURATION" help:"How long a peer's link lasts, on average, before it dies or the peer goes away (1m in faults). 0 means for ever."`
	Away         units.Duration  `group:"Faults" default:"10s" help:"How long the peer then takes to return, on average."`
	RestartEvery *units.Duration `group:"Faults" placeholder:"DURATION" help:"How often the node that is started is restarted, by SIGTERM and SIGKILL in turn (45s in faults). 0 means never."`

	Queries    *float64       `group:"History" placeholder:"RATE" help:"History queries a second (200 in history, 20 in mix)."`
	Readers    units.Count    `group:"History" default:"50" help:"Connections that share the queries."`
	Preload    units.Count    `group:"History" default:"2000" help:"Messages published beforehand, for queries to find."`
	PageSize   units.Count    `group:"History" default:"20" help:"Messages that each query asks for."`
	HistoryAge units.Duration `group:"History" placeholder:"DURATION" help:"Ask only for messages younger than this, to stay within the node's retention."`
	Dialect    string         `group:"History" enum:"auto,v3,beta4,beta3" default:"auto" help:"Store dialect: v3, beta4 or beta3. auto takes the newest."`

	Client      string         `group:"Peers" enum:"auto,one-push,looping,both" default:"auto" help:"Read one push from each stream, as go-waku does (one-push), keep reading, as js-waku does (looping), or half and half (both). auto is one-push, and both in faults."`
	Filter      string         `group:"Peers" enum:"v2,beta1" default:"v2" help:"Filter generation: v2 or beta1."`
	Transport   string         `group:"Peers" enum:"auto,tcp,ws" default:"auto" help:"tcp or ws. With --node, its address decides."`
	Muxer       string         `group:"Peers" enum:"auto,yamux,mplex" default:"auto" help:"yamux or mplex. auto offers both, in that order."`
	Agent       string         `group:"Peers" placeholder:"NAME" help:"The agent name that peers give the node."`
	PubsubTopic string         `group:"Peers" placeholder:"TOPIC" help:"Pubsub topic. Without it, the first that the node serves."`
	Ping        units.Duration `group:"Peers" default:"1m" help:"How often each peer renews its subscription."`
	Timeout     units.Duration `group:"Peers" default:"15s" help:"How long to wait for an answer, or for a missing push."`

	Ramp      string       `group:"Ramp" enum:"off,rate,peers,queries" default:"off" help:"Vary the rate, peers or queries from run to run, to find the highest load at which nothing is lost and --max-p99 holds."`
	RampMax   *units.Count `group:"Ramp" placeholder:"N" help:"The highest load to try (100 times the first)."`
	RampSteps *units.Count `group:"Ramp" placeholder:"N" help:"The most runs to make (16)."`

	MaxP99 units.Duration `group:"Result" name:"max-p99" placeholder:"DURATION" help:"Fail if the p99 latency of pushes or queries is higher (1s in a ramp)."`
	JSON   bool           `group:"Result" name:"json" help:"Print the result as JSON."`
	Report textfile.Path  `group:"Result" placeholder:"FILE" help:"Also write the result as one HTML page, with plots."`
	Quiet  bool           `group:"Result" help:"Show no progress."`

	Compare savedPair `group:"Result" placeholder:"BEFORE AFTER" help:"Run nothing, and compare two runs that were saved by --json or --report."`
}

// Run carries out the test, and fails if the node does.
func (c *Command) Run(ctx context.Context) error {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(300) // the tester's collections would count as the node's latency
	}
	return c.run(ctx, os.Stdout, os.Stderr)
}

func (c *Command) run(ctx context.Context, stdout, stderr io.Writer) error {
	if c.Compare != (savedPair{}) {
		return c.compare(stdout)
	}
	if err := checkWritable(string(c.Report)); err != nil {
		return fmt.Errorf("--report: %w", err)
	}
	if c.Quiet {
		stderr = io.Discard
	}
	result, err := c.test(ctx, newProgress(stderr))
	if c.CAFile == "" && errors.As(err, new(x509.UnknownAuthorityError)) {
		return fmt.Errorf("%w (--ca-file names a private authority)", err)
	}
	if err != nil {
		return err
	}
	if c.JSON {
		err = printJSON(stdout, result)
	} else {
		err = printTable(stdout, result)
	}
	if c.Report != "" {
		err = errors.Join(err, writeReport(string(c.Report), result))
	}
	if !result.Passed {
		err = errors.Join(err, errors.New("the load test failed: "+strings.Join(result.Failures, "; ")))
	}
	return err
}

// test makes one run, or those of a ramp.
func (c *Command) test(ctx context.Context, progress *progress) (*result, error) {
	trust, err := light.Trusting(c.CAFile)
	if err != nil {
		return nil, fmt.Errorf("--ca-file: %w", err)
	}
	if err := c.pinNodes(ctx, trust); err != nil {
		return nil, err
	}
	first, err := c.plan()
	if err != nil {
		return nil, err
	}
	first.trust = trust
	openFiles := store.ReadOpenFiles().Limit
	if err := first.checkDescriptors(openFiles); err != nil {
		return nil, err
	}
	ramp, err := c.ramp(first, openFiles)
	switch {
	case err != nil:
		return nil, err
	case ramp == nil:
		return c.measure(ctx, first, progress)
	}
	return ramp.climb(ctx, func(step plan) (*result, error) {
		if !step.startsNode {
			defer sleep(ctx, rest) // for the nodes to see this step's peers go
		}
		return c.measure(ctx, step, progress)
	}, progress)
}

func (c *Command) measure(ctx context.Context, plan plan, progress *progress) (*result, error) {
	if !plan.startsNode {
		return execute(ctx, plan, c.targets(), nil, progress)
	}
	child, err := startChild(ctx, plan, c.ServeArgs)
	if err != nil {
		return nil, err
	}
	result, err := execute(ctx, plan, []target{child.target}, child, progress)
	switch ended := child.stop(); {
	case ended == nil:
	case err != nil:
		err = errors.Join(err, ended)
	default:
		result.fail("%v", ended)
		result.nodeEnded = true
	}
	return result, err
}

func printJSON[T result | comparison](w io.Writer, value *T) error {
	encoded, err := json.Marshal(value)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(w, "%s\n", printable.JSON(encoded))
	return err
}

// checkWritable finds a bad path before the run and not after it, and leaves an
// earlier report as it is.
func checkWritable(path string) error {
	if path == "" {
		return nil
	}
	_, absent := os.Lstat(path)
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o644)
	if err != nil {
		return err
	}
	if err := file.Close(); err != nil || absent == nil {
		return err
	}
	return os.Remove(path)
}
