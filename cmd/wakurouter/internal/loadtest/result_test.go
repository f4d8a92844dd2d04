package loadtest

import (
	"errors"
	"fmt"
	"math"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"
)

// finished is a run of 10 s in which 1,000 peers each took 50 pushes in 20 ms.
// The node used 2 s of CPU and 50 MB for the peers, and the tester 1 s.
func finished(t *testing.T) (*run, marks) {
	t.Helper()
	p, err := parse(t, "").plan()
	must(t, err)
	r := &run{plan: p, nodes: newMembers([]target{{address: "/ip4/127.0.0.1/tcp/1"}}), tally: newTally(), peers: make([]*peer, p.Peers)}
	r.tally.joins.Store(uint64(p.Peers))
	r.tally.pushLatency.record(20 * time.Millisecond)
	return r, marks{
		empty: reading{node: usage{Memory: 30e6}},
		idle:  reading{node: usage{Memory: 80e6}},
		begin: reading{at: 5 * time.Second, pushes: 10_000, node: usage{CPU: 3, Memory: 90e6}, tester: usage{CPU: 4}},
		end:   reading{at: 15 * time.Second, pushes: 60_000, node: usage{CPU: 5, Memory: 95e6}, tester: usage{CPU: 5}},
	}
}

func TestCostsLeaveOutTheWarmUp(t *testing.T) {
	r, marks := finished(t)
	res := r.result(marks, []sample{{Node: usage{Memory: 99e6}}}, nil)
	if n := res.Node; math.Round(n.CPUPerPush) != 40 || n.PerPeer != 50_000 || n.PeakMemory != 99e6 || res.Pushes.PerSecond != 5000 {
		t.Errorf("got %+v and %+v", n, res.Pushes)
	}
	marks.begin.node = usage{} // as when a scrape fails
	if n := r.result(marks, nil, nil).Node; n.CPUPerPush != 0 {
		t.Errorf("got %+v from half a measurement", n)
	}
}

func TestWarnings(t *testing.T) {
	for want, change := range map[string]func(*result){
		"":                       func(*result) {},
		"1.9 of its 2 cores":     func(r *result) { r.Tester.Cores = 1.9 },
		"up to 30 ms late":       func(r *result) { r.Tester.Lag = &latency{P99: 25, Max: 30} },
		"needs 80 ms to read":    func(r *result) { r.Tester.Cores = 0.8 },
		"shares with the node":   func(r *result) { r.Node.Child, r.Node.Cores, r.Tester.Cores = true, 1.1, 0.7 },
		"too little CPU":         func(r *result) { r.Node.CPUSeconds = 0.1 },
		"their own buffers held": func(r *result) { r.Plan.Stalled = 1 },
	} {
		r, marks := finished(t)
		res := r.result(marks, nil, nil)
		res.Tester.AvailableCores, res.Warnings = 2, nil
		change(res)
		res.warn()
		if got := strings.Join(res.Warnings, "\n"); !strings.Contains(got, want) || len(res.Warnings) != min(1, len(want)) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestANodesWordsStayText(t *testing.T) {
	const words = "<script>alert(1)</script>\x1b[2J"
	r, marks := finished(t)
	for i := range 100 {
		r.tally.problem(&r.tally.failedPublishes, "publish", fmt.Errorf("%s %d", words, i))
	}
	res := r.result(marks, nil, errors.New(words))
	if len(res.Errors) != maxProblems+1 || res.Errors["other errors"] != 100-maxProblems {
		t.Errorf("kept %v", res.Errors)
	}
	var table strings.Builder
	must(t, printTable(&table, res))
	if got := table.String(); strings.Contains(got, "\x1b") || !strings.Contains(got, "alert(1)") || !strings.HasSuffix(got, "FAILED\n") {
		t.Errorf("got %q", got)
	}
	if html := render(t, res); strings.Contains(html, "<script") || !strings.Contains(html, "&lt;script&gt;") {
		t.Error("the page does not show the words as text")
	}
}

func render(t *testing.T, res *result) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "report.html")
	must(t, writeReport(path, res))
	html, err := os.ReadFile(path)
	must(t, err)
	return string(html)
}

func TestTheReportPlotsWhatIsKnown(t *testing.T) {
	r, marks := finished(t)
	html := render(t, r.result(marks, []sample{
		{Seconds: 5, rates: rates{Pushes: 0}, Node: usage{Memory: 1 << 20}},
		{Seconds: 10, rates: rates{Pushes: 5000}, PushLatency: &latency{P50: 1, P99: 2, Max: 4}},
	}, nil))
	for _, want := range []string{`aria-label="Push latency"`, `aria-label="Node memory"`, `points="282,204 500,12 "`, "p99 at 0:10: 2 ms", "40 µs"} {
		if !strings.Contains(html, want) {
			t.Errorf("the page lacks %s", want)
		}
	}
	if found := regexp.MustCompile(`Node disk|Query latency|NaN|Inf|ZgotmplZ|src=|href=|url\(|@import`).FindString(html); found != "" {
		t.Errorf("the page has %s", found)
	}
}

func TestUsageFromMetricsAndDisk(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, token, _ := r.BasicAuth()
		switch r.URL.Path + token {
		case "/metricsSECRET":
			fmt.Fprint(w, "# TYPE go_goroutines gauge\ngo_goroutines 12\nprocess_cpu_seconds_total 1.5\nprocess_open_fds NaN\n")
		case "/other":
			fmt.Fprint(w, "apples 3\n")
		case "/page":
			fmt.Fprint(w, "<html>\n")
		default:
			w.WriteHeader(http.StatusUnauthorized)
		}
	}))
	defer server.Close()
	dir := t.TempDir()
	must(t, os.Mkdir(filepath.Join(dir, "shard"), 0o700))
	must(t, os.WriteFile(filepath.Join(dir, "shard", "table"), make([]byte, 700), 0o600))
	node := target{metrics: metricsURL(":SECRET@" + strings.TrimPrefix(server.URL, "http://")), dataDir: dir}
	if got := node.usage(); got != (usage{CPU: 1.5, Goroutines: 12, Disk: 700}) {
		t.Errorf("got %+v", got)
	}
	for path, cause := range map[string]string{"/other": "no process_*", "/page": "not a Prometheus page", "/": "status 401"} {
		wantError(t, target{metrics: metricsURL(server.URL + path)}.check(), cause)
	}
}

func TestAVersionIsReadFromMetrics(t *testing.T) {
	for page, want := range map[string]string{
		`wakurouter_build_info{version="v1.2.3"} 1`: "v1.2.3",
		`waku_version{version="v0.37.1\nx"} 1.0`:    `v0.37.1\nx`,
		`go_goroutines 1`:                           "",
	} {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, page) }))
		if got := (target{metrics: server.URL}).describe(); got.Version != want || got.Flags != nil {
			t.Errorf("%s: got %+v", page, got)
		}
		server.Close()
	}
}

func TestAFleetsUsageIsKnownOnlyIfEveryNodesIs(t *testing.T) {
	watched := usage{CPU: 2, Memory: 10, Disk: 5}
	if got := total([]usage{watched, {Memory: 20}}); got != (usage{CPU: 2, Memory: 30}) {
		t.Errorf("got %+v", got)
	}
	if got := total([]usage{watched, {}}); got != (usage{}) {
		t.Errorf("got %+v", got)
	}
}

func TestACrashOutlastsItsStacks(t *testing.T) {
	var output tail
	fmt.Fprint(&output, "started\npanic: out of ")
	fmt.Fprint(&output, "luck\n", strings.Repeat("goroutine 1 [running]:\n", 1000))
	fmt.Fprint(&output, "goroutine 2 [running]:\n")
	if got := output.lastWords(); got != "panic: out of luck" || len(output.String()) > outputKept {
		t.Errorf("got %q, with %d bytes kept", got, len(output.String()))
	}
}
