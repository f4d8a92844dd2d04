package httpapi

import (
	"context"
	"maps"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"
)

const (
	sampleInterval = time.Second
	maxSamples     = 300
)

// sample is one point of the status page's plots. Rates are per second.
type sample struct {
	// Time is in Unix milliseconds.
	Time     int64   `json:"time"`
	Messages float64 `json:"messages"`
	Pushes   float64 `json:"pushes"`
	Queries  float64 `json:"queries"`
	Dropped  float64 `json:"dropped"`
	// Push latency in seconds. Absent when no push was timed.
	P50 float64 `json:"p50,omitempty"`
	P99 float64 `json:"p99,omitempty"`
	// The process's CPU in cores, and its resident memory in bytes. Absent where they cannot be read.
	CPU    *float64 `json:"cpu,omitempty"`
	Memory int      `json:"memory,omitempty"`
}

// history keeps recent samples, so that a page shows what led up to its opening.
type history struct {
	mu      sync.Mutex
	samples []sample
}

func (h *history) record(ctx context.Context, metrics prometheus.Gatherer) {
	ticker := time.NewTicker(sampleInterval)
	defer ticker.Stop()
	for before := readTotals(metrics); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		now := readTotals(metrics)
		if now.at.Sub(before.at) < sampleInterval/2 {
			continue // a tick that was held up: so short a span gives wild rates
		}
		h.mu.Lock()
		h.samples = append(h.samples[max(0, len(h.samples)+1-maxSamples):], now.since(before))
		h.mu.Unlock()
		before = now
	}
}

// after returns the samples later than a Unix millisecond.
func (h *history) after(milli int64) []sample {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.DeleteFunc(append([]sample{}, h.samples...), func(s sample) bool { return s.Time <= milli })
}

// totals is the node's counters at one moment, each summed over its labels.
type totals struct {
	at       time.Time
	counters map[string]float64
	// latency counts the pushes at or below each bound, +Inf included.
	latency map[float64]float64
	process *processUse
}

func readTotals(metrics prometheus.Gatherer) totals {
	families, _ := metrics.Gather() // it returns all it could gather, whatever failed
	t := totals{at: time.Now(), counters: map[string]float64{}, latency: map[float64]float64{}, process: readProcess()}
	for _, family := range families {
		for _, metric := range family.GetMetric() {
			t.counters[family.GetName()] += metric.GetCounter().GetValue()
			if family.GetName() == "wakurouter_push_latency_seconds" {
				t.addLatency(metric.GetHistogram())
			}
		}
	}
	return t
}

func (t totals) addLatency(histogram *dto.Histogram) {
	for _, bucket := range histogram.GetBucket() {
		if !math.IsInf(bucket.GetUpperBound(), 1) {
			t.latency[bucket.GetUpperBound()] += float64(bucket.GetCumulativeCount())
		}
	}
	t.latency[math.Inf(1)] += float64(histogram.GetSampleCount())
}

func (t totals) since(before totals) sample {
	rate := func(name string) float64 {
		return max(0, t.counters[name]-before.counters[name]) / t.at.Sub(before.at).Seconds()
	}
	s := sample{
		Time:     t.at.UnixMilli(),
		Messages: rate("wakurouter_messages_total"),
		Pushes:   rate("wakurouter_pushes_total"),
		Queries:  rate("wakurouter_queries_total"),
		Dropped:  rate("wakurouter_dropped_total"),
		P50:      t.quantileSince(before, 0.5),
		P99:      t.quantileSince(before, 0.99),
	}
	if t.process != nil && before.process != nil {
		s.CPU, s.Memory = new((t.process.cpuSeconds-before.process.cpuSeconds)/t.at.Sub(before.at).Seconds()), t.process.residentBytes
	}
	return s
}

// quantileSince interpolates within a bucket, as Prometheus does.
func (t totals) quantileSince(before totals, q float64) float64 {
	upTo := func(bound float64) float64 { return t.latency[bound] - before.latency[bound] }
	rank := q * upTo(math.Inf(1))
	if rank <= 0 {
		return 0
	}
	var lower, below float64
	for _, bound := range slices.Sorted(maps.Keys(t.latency)) {
		if math.IsInf(bound, 1) {
			break
		}
		if upTo(bound) >= rank {
			return lower + (bound-lower)*(rank-below)/(upTo(bound)-below)
		}
		lower, below = bound, upTo(bound)
	}
	return lower
}
