package loadtest

import (
	"bytes"
	"cmp"
	_ "embed"
	"encoding/json"
	"fmt"
	"html/template"
	"math"
	"os"
	"slices"
)

//go:embed report.html
var reportSource string

// page is what report.html shows.
type page struct {
	*result
	Outcome  string
	Tiles    []row
	Rows     []row
	Charts   []*chart
	Grids    []grid
	Settings string
	// Saved is the result for --compare to read.
	Saved string
}

func writeReport(path string, r *result) error {
	layout, err := template.New("report").Parse(reportSource)
	if err != nil {
		return err
	}
	settings, err := json.MarshalIndent(r.Plan, "", "  ")
	if err != nil {
		return err
	}
	brief := *r
	brief.Samples = nil
	saved, err := json.Marshal(brief)
	if err != nil {
		return err
	}
	var html bytes.Buffer
	if err := layout.Execute(&html, page{r, outcome(r.Passed), r.tiles(), r.rows(), r.charts(), r.grids(), string(settings), string(saved)}); err != nil {
		return err
	}
	return os.WriteFile(path, html.Bytes(), 0o644)
}

// tiles are the few figures that a reader wants first.
func (r *result) tiles() []row {
	var tiles []row
	add := func(known bool, name, value string) {
		if known {
			tiles = append(tiles, row{name, value})
		}
	}
	if r.Ramp != nil {
		add(true, "highest load", r.Ramp.highest())
	}
	pushed, queried := r.Plan.Peers > 0, r.Plan.Queries > 0
	add(pushed, "pushes a second", figure(r.Pushes.PerSecond))
	add(pushed, "lost of "+count(r.Pushes.Owed), count(r.Pushes.Lost))
	if l := r.Pushes.Latency; l != nil {
		add(!queried, "push p50", millis(l.P50))
		add(true, "push p99", millis(l.P99))
	}
	if l := r.Faults.CatchUp; l != nil {
		add(true, "p99 to catch up", millis(l.P99))
	}
	add(!pushed, "queries a second", figure(r.Queries.PerSecond))
	add(!pushed, "messages missing", count(r.Queries.Missing))
	if l := r.Queries.Latency; l != nil {
		add(!pushed, "query p50", millis(l.P50))
		add(true, "query p99", millis(l.P99))
	}
	add(r.Node.CPUPerPush > 0, "node CPU a push", figure(r.Node.CPUPerPush)+" µs")
	add(r.Node.CPUPerQuery > 0, "node CPU a query", figure(r.Node.CPUPerQuery)+" µs")
	add(r.Node.PerPeer > 0, "memory an idle peer", byteSize(r.Node.PerPeer))
	return tiles
}

func (r *result) charts() []*chart {
	known := func(name string, value func(sample) float64) series {
		return r.series(name, func(s sample) (float64, bool) { return value(s), value(s) > 0 })
	}
	cores := func(name string, value func(sample) (cores, total float64)) series {
		return r.series(name, func(s sample) (float64, bool) { cores, total := value(s); return cores, total > 0 })
	}
	return slices.DeleteFunc([]*chart{
		r.Ramp.chart(),
		r.latencyOverTime("Push latency", func(s sample) *latency { return s.PushLatency }),
		r.latencyByPercentile(),
		r.overTime("Pushes a second", asFigure, r.series("received", func(s sample) (float64, bool) { return s.Pushes, r.Plan.Peers > 0 })),
		r.latencyOverTime("Query latency", func(s sample) *latency { return s.QueryLatency }),
		r.overTime("Queries a second", asFigure, r.series("answered", func(s sample) (float64, bool) { return s.Queries, r.Plan.Queries > 0 })),
		r.overTime("CPU, in cores", asFigure,
			cores("node", func(s sample) (float64, float64) { return s.NodeCores, s.Node.CPU }),
			cores("tester", func(s sample) (float64, float64) { return s.TesterCores, s.Tester.CPU })),
		r.overTime("Node memory", asBytes,
			known("resident", func(s sample) float64 { return s.Node.Memory }),
			known("Go heap", func(s sample) float64 { return s.Node.Heap })),
		r.overTime("Node goroutines and descriptors", asCount,
			known("descriptors", func(s sample) float64 { return s.Node.Descriptors }),
			known("goroutines", func(s sample) float64 { return s.Node.Goroutines })),
		r.overTime("Node disk", asBytes, known("data directory", func(s sample) float64 { return s.Node.Disk })),
		r.overTime("Tester memory", asBytes, known("resident", func(s sample) float64 { return s.Tester.Memory })),
	}, func(c *chart) bool { return c == nil })
}

// chart plots the steps that were timed, in the order of their loads.
func (a *rampResult) chart() *chart {
	if a == nil {
		return nil
	}
	p99, most := series{name: "p99"}, 0.0
	for _, step := range slices.SortedFunc(slices.Values(a.Steps), func(x, y rampStep) int { return cmp.Compare(x.Load, y.Load) }) {
		if step.P99 > 0 {
			p99.points, most = append(p99.points, point{step.Load, step.P99, "p99 at " + a.amount(step.Load)}), step.Load
		}
	}
	return draw("Latency by --"+a.Varies, asFigure.axisTo(most, 6), asMillis, p99)
}

func (r *result) series(name string, value func(sample) (y float64, known bool)) series {
	all := series{name: name}
	for _, s := range r.Samples {
		if y, known := value(s); known {
			all.points = append(all.points, point{s.Seconds, y, name + " at " + clock(s.Seconds)})
		}
	}
	return all
}

func (r *result) overTime(title string, unit measure, all ...series) *chart {
	if len(r.Samples) == 0 {
		return nil
	}
	last := r.Samples[len(r.Samples)-1].Seconds
	x := asSeconds.axisTo(last, 7)
	if x.end-last > x.end/50 { // time need not end on a round value
		x.end, x.ticks = last, x.ticks[:len(x.ticks)-1]
	}
	c := draw(title, x, unit, all...)
	if c != nil {
		c.Shade = x.place(min(x.end, r.Plan.Warmup.Std().Seconds()), 0, plotRight-plotLeft)
	}
	return c
}

func (r *result) latencyOverTime(title string, of func(sample) *latency) *chart {
	part := func(name string, value func(*latency) float64) series {
		return r.series(name, func(s sample) (float64, bool) {
			if of(s) == nil {
				return 0, false
			}
			return value(of(s)), true
		})
	}
	return r.overTime(title, asMillis,
		part("p50", func(l *latency) float64 { return l.P50 }),
		part("p99", func(l *latency) float64 { return l.P99 }),
		part("max", func(l *latency) float64 { return l.Max }))
}

// latencyByPercentile gives each further nine the same width, to show the tail.
func (r *result) latencyByPercentile() *chart {
	nines := func(percent float64) float64 { return -math.Log10(1 - percent/100) }
	x := axis{end: nines(99.99)}
	for _, percent := range []float64{0, 50, 90, 99, 99.9, 99.99} {
		x.ticks = append(x.ticks, tick{nines(percent), fmt.Sprint("p", percent)})
	}
	curve := func(name string, percentiles []percentile) series {
		all := series{name: name}
		for _, p := range percentiles {
			all.points = append(all.points, point{nines(p.Percent), p.Millis, fmt.Sprint("p", p.Percent, " of ", name)})
		}
		return all
	}
	return draw("Latency by percentile", x, asMillis, curve("pushes", r.Pushes.Curve), curve("queries", r.Queries.Curve))
}
