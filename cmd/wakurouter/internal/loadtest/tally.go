package loadtest

import (
	"errors"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/printable"
	"github.com/wakurouter/wakurouter/messages"
)

// maxProblems bounds the different error texts that a run keeps.
const maxProblems = 8

// tally is all that a run counts. The result's fields say what each count means.
type tally struct {
	accepted, failedPublishes, unsent           atomic.Uint64
	received, duplicated, stray                 atomic.Uint64
	owed, delivered, forfeited                  atomic.Uint64
	joins, failedRequests, disconnected, cutOff atomic.Uint64
	answered, failedQueries, missing, wrong     atomic.Uint64
	deadLinks, absences, terminations, kills    atomic.Uint64
	repeated, retried, notFound, refused        atomic.Uint64

	pushLatency, publishLatency, queryLatency, lag *histogram
	catchUp, downtime                              *histogram

	mu       sync.Mutex
	problems map[string]uint64
}

func newTally() *tally {
	return &tally{
		pushLatency: newHistogram(), publishLatency: newHistogram(), queryLatency: newHistogram(), lag: newHistogram(),
		catchUp: newHistogram(), downtime: newHistogram(),
		problems: map[string]uint64{},
	}
}

// problem counts an error, and keeps its text to explain the count.
func (t *tally) problem(count *atomic.Uint64, doing string, err error) {
	count.Add(1)
	if errors.As(err, new(*messages.Failure)) {
		t.refused.Add(1)
	}
	text := doing + ": " + printable.Line(err.Error())
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.problems[text] == 0 && len(t.problems) >= maxProblems {
		text = "other errors"
	}
	t.problems[text]++
}

func (t *tally) problemCounts() map[string]uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return maps.Clone(t.problems)
}

// histogram holds microseconds to three digits, for the run and since the last sample.
type histogram struct {
	mu            sync.Mutex
	whole, recent *hdrhistogram.Histogram
}

const longestLatency = time.Hour

func newHistogram() *histogram {
	whole := hdrhistogram.New(1, longestLatency.Microseconds(), 3)
	return &histogram{whole: whole, recent: whole.Clone()}
}

func (h *histogram) record(d time.Duration) {
	value := min(max(d, 0), longestLatency).Microseconds() // in range, so recording cannot fail
	h.mu.Lock()
	defer h.mu.Unlock()
	_ = h.whole.RecordValue(value)
	_ = h.recent.RecordValue(value)
}

// takeRecent returns nil if nothing was recorded since the last call.
func (h *histogram) takeRecent() *latency {
	h.mu.Lock()
	defer h.mu.Unlock()
	defer h.recent.Reset()
	return summarize(h.recent)
}

// summary returns nil if nothing was recorded.
func (h *histogram) summary() *latency {
	h.mu.Lock()
	defer h.mu.Unlock()
	return summarize(h.whole)
}

var curvePercentiles = []float64{1, 10, 25, 50, 65, 75, 85, 90, 95, 97.5, 99, 99.5, 99.75, 99.9, 99.95, 99.99}

func (h *histogram) curve() []percentile {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.whole.TotalCount() == 0 {
		return nil
	}
	var curve []percentile
	for _, percent := range curvePercentiles {
		curve = append(curve, percentile{percent, float64(h.whole.ValueAtPercentile(percent)) / 1e3})
	}
	return curve
}

func summarize(h *hdrhistogram.Histogram) *latency {
	if h.TotalCount() == 0 {
		return nil
	}
	return &latency{
		Count: h.TotalCount(),
		P50:   float64(h.ValueAtPercentile(50)) / 1e3,
		P99:   float64(h.ValueAtPercentile(99)) / 1e3,
		Max:   float64(h.Max()) / 1e3,
	}
}
