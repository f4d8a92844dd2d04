package loadtest

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/units"
)

// row is a line of the table, in the terminal and on the page.
type row struct{ Name, Value string }

// rows leaves out what has nothing to say.
type rows []row

func (r *rows) add(name string, parts ...string) {
	if parts = slices.DeleteFunc(parts, func(part string) bool { return part == "" }); len(parts) > 0 {
		*r = append(*r, row{name, strings.Join(parts, ", ")})
	}
}

// printTable puts the lines of each node and each step first, so that the verdict is last.
func printTable(out io.Writer, r *result) error {
	all := r.rows()
	for _, warning := range r.Warnings {
		all.add("warning", warning)
	}
	all.add("result", outcome(r.Passed))
	var summary grid
	for _, row := range all {
		summary = append(summary, []string{row.Name, row.Value})
	}
	return printGrids(out, append(r.grids(), summary)...)
}

func outcome(passed bool) string {
	if passed {
		return "passed"
	}
	return "FAILED"
}

// grids begin with their headings.
func (r *result) grids() []grid {
	if r.Ramp == nil {
		return r.fleetGrids()
	}
	return append([]grid{r.Ramp.grid()}, r.fleetGrids()...)
}

func (r *result) rows() rows {
	var all rows
	if r.Node.Address != "" { // or else no step of a ramp got as far as its load
		all = append(r.testedRows(), r.figureRows()...)
	}
	if r.Ramp != nil {
		all.add("highest load", r.Ramp.highest(), when(r.Ramp.Highest > 0, fmt.Sprint("with no loss and a p99 within ", r.Plan.MaxP99)))
		all.add("limit", r.Ramp.limit())
	}
	return all
}

// testedRows say what was tested, and by what.
func (r *result) testedRows() (all rows) {
	describe := func(name, place string, node about) {
		all.add(name, place, "version "+cmp.Or(node.Version, "unknown"))
		all.add(name+" flags", strings.Join(node.Flags, " "))
	}
	all.add("tester", "version "+r.Tester.Version)
	switch {
	case r.Node.Child:
		describe("node", "started for the run", r.Node.about)
	case len(r.Nodes) == 0:
		describe("node", withoutID(r.Node.Address), r.Node.about)
	}
	for i, node := range r.Nodes {
		describe(nodeName(i), withoutID(node.Address), node.about)
	}
	return all
}

func withoutID(address string) string {
	place, _, _ := strings.Cut(address, "/p2p/")
	return place
}

func (r *result) figureRows() (all rows) {
	add := all.add
	p, pushes, queries, node := r.Plan, r.Pushes, r.Queries, r.Node
	add("scenario", fmt.Sprintf("%s for %v", p.Scenario, p.Duration), units.Size(p.Payload).String()+" payloads",
		p.Transport, unlessAuto(p.Muxer))
	if p.Peers > 0 {
		add("peers", fmt.Sprintf("%s joined in %.1f s", count(uint64(p.Peers)), r.Peers.JoinSeconds), strings.Replace(p.Client, "both", "one-push and looping", 1), "filter "+p.Filter,
			some(uint64(p.Churning), "churning"), some(r.Peers.Rejoins, "rejoins"), some(uint64(p.Stalled), "stalled"),
			some(r.Peers.CutOff, "cut off"), some(r.Peers.Disconnected, "disconnected"))
		add("load", figure(p.Rate)+" messages/s", when(p.Burst > 1, fmt.Sprint("in bursts of ", p.Burst)),
			when(p.Topics > 1, count(uint64(p.Topics))+" topics of "+p.Popularity+" popularity"))
	}
	add("publishes", count(r.Publishes.Accepted)+" accepted", some(r.Publishes.Failed, "failed"), r.Publishes.Latency.String())
	if p.Peers > 0 {
		add("pushes", count(pushes.Delivered)+" delivered", count(pushes.Lost)+" lost", count(pushes.Duplicated)+" duplicated",
			when(p.hasFaults(), count(pushes.Repeated)+" repeated as a fault allows"), some(pushes.Stray, "stray"), some(pushes.Forfeited, "forfeited"), figure(pushes.PerSecond)+"/s")
		if local, relayed := r.byPath(); local.Lost+relayed.Lost > 0 {
			add("lost", count(local.Lost)+" of "+count(local.Owed)+" published at the peer's own node",
				count(relayed.Lost)+" of "+count(relayed.Owed)+" published at another")
		}
		add("push latency", pushes.Latency.String())
	}
	if faults := r.Faults; p.hasFaults() {
		add("faults", count(faults.DeadLinks)+" dead links", count(faults.Absences)+" absences", count(faults.Terminations)+" restarts by SIGTERM",
			count(faults.Kills)+" by SIGKILL", some(faults.Retried, "requests retried"), count(r.Peers.NotFound)+" pings answered 404")
		add("node down for", faults.Downtime.String())
		add("time to catch up", faults.CatchUp.String())
	}
	if p.Queries > 0 {
		add("queries", count(queries.Answered)+" answered", count(queries.Failed)+" failed", count(queries.Missing)+" messages missing",
			some(queries.Wrong, "wrong"), figure(queries.PerSecond)+"/s")
		add("query latency", queries.Latency.String())
	}
	whose := cmp.Or(when(len(r.Nodes) > 0, "fleet"), "node")
	add(whose+" CPU", when(node.CPUPerPush > 0, figure(node.CPUPerPush)+" µs a push"),
		when(node.CPUPerQuery > 0, figure(node.CPUPerQuery)+" µs a query"), when(node.Cores > 0, fmt.Sprintf("%.2f cores", node.Cores)))
	add(whose+" memory", when(node.PerPeer > 0, byteSize(node.PerPeer)+" an idle peer"), when(node.PeakMemory > 0, byteSize(node.PeakMemory)+" at most"))
	add("tester CPU", when(r.Tester.CPUPerPush > 0, figure(r.Tester.CPUPerPush)+" µs a push"),
		when(r.Tester.Cores > 0, fmt.Sprintf("%.2f of %d cores", r.Tester.Cores, r.Tester.AvailableCores)))
	for _, text := range slices.Sorted(maps.Keys(r.Errors)) {
		add("error", count(r.Errors[text])+" × "+text)
	}
	return all
}

func (l *latency) String() string {
	if l == nil {
		return ""
	}
	return fmt.Sprintf("p50 %s, p99 %s, max %s", millis(l.P50), millis(l.P99), millis(l.Max))
}

func when(condition bool, text string) string {
	if condition {
		return text
	}
	return ""
}

const unknown = "-"

func known(value float64, format func(float64) string) string {
	if value == 0 {
		return unknown
	}
	return format(value)
}

func some(n uint64, what string) string { return when(n > 0, count(n)+" "+what) }

func count(n uint64) string { return humanize.Comma(int64(n)) }

// figure keeps three significant digits, and all before the point.
func figure(v float64) string {
	if v == 0 {
		return "0"
	}
	unit := math.Pow(10, max(0, 2-math.Floor(math.Log10(math.Abs(v)))))
	return humanize.Commaf(math.Round(v*unit) / unit)
}

func millis(ms float64) string {
	if ms >= 1000 {
		return figure(ms/1000) + " s"
	}
	return figure(ms) + " ms"
}

func micros(us float64) string { return figure(us) + " µs" }

func hundredths(v float64) string { return fmt.Sprintf("%.2f", v) }

func byteSize(n float64) string { return humanize.IBytes(uint64(n)) }
