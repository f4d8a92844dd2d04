package loadtest

import (
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/dustin/go-humanize"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/printable"
	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/units"
)

// row is a line of the table, in the terminal and on the page.
type row struct{ Name, Value string }

func printTable(out io.Writer, r *result) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	rows := r.rows()
	for _, warning := range r.Warnings {
		rows = append(rows, row{"warning", warning})
	}
	for _, row := range append(rows, row{"result", r.outcome()}) {
		fmt.Fprintf(w, "%s\t%s\n", row.Name, printable.Line(row.Value))
	}
	return w.Flush()
}

func (r *result) outcome() string {
	if r.Passed {
		return "passed"
	}
	return "FAILED"
}

func (r *result) rows() []row {
	var rows []row
	add := func(name string, parts ...string) {
		if parts = slices.DeleteFunc(parts, func(part string) bool { return part == "" }); len(parts) > 0 {
			rows = append(rows, row{name, strings.Join(parts, ", ")})
		}
	}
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
	add("node CPU", when(node.CPUPerPush > 0, figure(node.CPUPerPush)+" µs a push"),
		when(node.CPUPerQuery > 0, figure(node.CPUPerQuery)+" µs a query"), when(node.Cores > 0, fmt.Sprintf("%.2f cores", node.Cores)))
	add("node memory", when(node.PerPeer > 0, byteSize(node.PerPeer)+" an idle peer"), when(node.PeakMemory > 0, byteSize(node.PeakMemory)+" at most"))
	add("tester CPU", when(r.Tester.CPUPerPush > 0, figure(r.Tester.CPUPerPush)+" µs a push"),
		when(r.Tester.Cores > 0, fmt.Sprintf("%.2f of %d cores", r.Tester.Cores, r.Tester.AvailableCores)))
	for _, text := range slices.Sorted(maps.Keys(r.Errors)) {
		add("error", count(r.Errors[text])+" × "+text)
	}
	return rows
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

func byteSize(n float64) string { return humanize.IBytes(uint64(n)) }
