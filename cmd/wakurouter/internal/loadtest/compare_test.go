package loadtest

import (
	"bytes"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/alecthomas/kong"
	"golang.org/x/text/encoding/unicode"
)

// The first release saved one run as both of these, with these flags.
const (
	firstJSON, firstHTML = "testdata/first-release.json", "testdata/first-release.html"
	firstFlags           = "--scenario mix --peers 60 --rate 20 --duration 2s --warmup 0 --preload 40 --readers 2"
)

func save(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "run")
	must(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func asJSON(t *testing.T, res *result) string {
	t.Helper()
	var text strings.Builder
	must(t, printJSON(&text, res))
	return text.String()
}

func compareFiles(t *testing.T, before, after string) (string, error) {
	t.Helper()
	var stdout bytes.Buffer
	err := parse(t, "--compare "+before+" "+after).run(t.Context(), &stdout, io.Discard)
	wantFit(t, stdout.String())
	return strings.Join(strings.Fields(stdout.String()), " "), err
}

func madeUp(t *testing.T, flags string) *result {
	t.Helper()
	p, err := parse(t, flags).plan()
	must(t, err)
	res := newResult(p, time.Now())
	res.Tester.System, res.Tester.AvailableCores = "linux/amd64", 2
	res.Node.Address, res.Pushes.Latency = "/ip4/127.0.0.1/tcp/1", &latency{P50: 10, P99: 20}
	return res
}

func TestAComparisonShowsWhatChanged(t *testing.T) {
	before, after := madeUp(t, ""), madeUp(t, "--max-p99 1s --stay 1h --scenario churn --churning 0")
	before.Node.about = about{Version: "v1", Flags: []string{"--http=off"}}
	after.Node.about = about{Version: "v2", Flags: []string{"--http=off", "--store=off"}}
	after.Pushes.Latency.P99, after.Pushes.Lost, after.Node.CPUPerPush, after.Warnings = 15, 3, 7, []string{"<it> was strained"}
	after.judge()
	fromPowerShell, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(asJSON(t, before) + "\r\n")
	must(t, err)
	got, err := compareFiles(t, save(t, fromPowerShell), save(t, render(t, after)))
	must(t, err)
	for _, want := range []string{
		"push p99 20 ms 15 ms -25.0%", "pushes lost 0 3 pushes", "result passed FAILED", "node CPU a push - 7 µs",
		"v1 after", "v2, with --store=off", "in the second run, <it> was strained",
	} {
		if !strings.Contains(got, want) {
			t.Errorf("no %q in %s", want, got)
		}
	}
}

func TestLatencyThatWasTheTestersIsNotCompared(t *testing.T) {
	before, after := madeUp(t, ""), madeUp(t, "")
	before.Node.CPUPerPush, after.Node.CPUPerPush, after.Pushes.Latency.P99 = 10, 20, 40
	strained(after)
	after.warn()
	got, err := compareFiles(t, save(t, asJSON(t, before)), save(t, asJSON(t, after)))
	if err != nil || !strings.Contains(got, "push p99 20 ms 40 ms publishes") || !strings.Contains(got, "10 µs 20 µs +100.0%") || !strings.Contains(got, wasBottleneck) {
		t.Errorf("got %v and %s", err, got)
	}
}

func TestAReportOfFormat1IsRead(t *testing.T) {
	res, err := readSaved("testdata/format-1-ramp.html")
	must(t, err)
	if r := res.Ramp; r.Highest != 13.8 || !r.foundNodesLimit() || len(r.Steps) != 6 || r.Start.Rate != 5 || res.Pushes.Delivered != 140 {
		t.Errorf("got %+v", r)
	}
}

func TestRunsThatAreNotComparable(t *testing.T) {
	changed := func(change func(*result)) *result {
		res := madeUp(t, "")
		change(res)
		return res
	}
	for reason, after := range map[string]*result{
		"--peers was 1000, then 500":        madeUp(t, "--peers 500"),
		"--payload was 1024, then 100":      madeUp(t, "--payload 100"),
		"--duration was 10s, then 1m":       madeUp(t, "--duration 1m"),
		"--agent was not set, then go-waku": madeUp(t, "--agent go-waku"),
		"the number of nodes was 1, then 2": madeUp(t, "--node a,b"),
		"then tcp over TLS":                 changed(func(r *result) { r.Node.Address += "/tls/ws" }),
		"then linux/amd64 with 8 cores":     changed(func(r *result) { r.Tester.AvailableCores = 8 }),
		"the second run was cut short":      changed(func(r *result) { r.fail("%s: interrupt", cutShort) }),
		"--ramp was off, then rate":         changed(func(r *result) { r.Ramp = &rampResult{Varies: "rate"} }),
	} {
		got, err := compareFiles(t, save(t, asJSON(t, madeUp(t, ""))), save(t, asJSON(t, after)))
		wantError(t, err, reason)
		if !strings.Contains(got, "not comparable") || !strings.Contains(got, "push p99 20 ms 20 ms") || strings.Contains(got, "%") {
			t.Errorf("got %s", got)
		}
	}
}

func TestRampsAreComparedByTheirHighestLoad(t *testing.T) {
	ramp := func(flags string, limit float64) string {
		res, err := climbModel(t.Context(), t, "--ramp rate "+flags, overRate(limit, lossy))
		must(t, err)
		return save(t, asJSON(t, res))
	}
	got, err := compareFiles(t, ramp("", 20), ramp("--rate 10", 40))
	if err != nil || !strings.Contains(got, "highest load 20 40 +100.0%") || strings.Contains(got, "p99") {
		t.Errorf("got %v and %s", err, got)
	}
	_, err = compareFiles(t, ramp("", 20), ramp("--max-p99 2s", 20))
	wantError(t, err, "--max-p99 was 1s, then 2s")
	_, err = compareFiles(t, ramp("", 20), ramp("", 1000))
	wantError(t, err, "the second ramp did not find the node's limit")
}

func TestTheFirstReleasesResultsAreRead(t *testing.T) {
	exact, err := readSaved(firstJSON)
	must(t, err)
	rounded, err := readSaved(firstHTML)
	must(t, err)
	both := compare(exact, rounded)
	if !both.Comparable || len(both.Figures) != len(runGauges)-2 || !rounded.Passed || !slices.Equal(exact.Warnings, rounded.Warnings) { // it had no faults, and had pushes
		t.Errorf("got %+v", both)
	}
	for _, f := range both.Figures {
		if f.Before == nil || f.After == nil || math.Abs(*f.After-*f.Before) > *f.Before/20 {
			t.Errorf("%s is %s in the JSON, and %s on the page", f.Name, f.gauge.show(f.Before), f.gauge.show(f.After))
		}
	}
	for _, old := range []string{firstJSON, firstHTML} {
		_, err := compareFiles(t, old, save(t, asJSON(t, madeUp(t, firstFlags))))
		must(t, err)
	}
}

func TestFilesThatAreNoRun(t *testing.T) {
	for text, cause := range map[string]string{
		"":                          "not a saved load test",
		"{}":                        "not a saved load test",
		"scenario  fanout":          "save one with --json or --report",
		"<!doctype html><p>hello":   "not a saved load test",
		`{"passed":true,"plan":{`:   "its JSON is damaged",
		`{"format":2,"plan":"new"}`: "from a newer wakurouter",
	} {
		_, err := compareFiles(t, firstJSON, save(t, text))
		wantError(t, err, cause)
	}
	for flags, cause := range map[string]string{
		"--compare a":             "name two saved runs",
		"--compare a --json":      "name two saved runs",
		"--compare a b c":         `"c" is a third`,
		"--compare a b --peers 5": "--peers has no meaning",
	} {
		_, err := kong.Must(&Command{}).Parse(strings.Fields(flags))
		wantError(t, err, cause)
	}
}
