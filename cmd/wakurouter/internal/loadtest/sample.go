package loadtest

import (
	"context"
	"fmt"
	"os"
	"runtime"
	"sync"
	"time"
)

// maxSamples bounds the timeline: a longer run is sampled less often.
const maxSamples = 360

// reading is the state of a run at one moment.
type reading struct {
	at              time.Duration
	pushes, queries uint64
	node, tester    usage // of all the nodes together, and of the tester
	// each has the pushes, queries and usage of every node by itself.
	each []reading
}

func (r *run) read() reading {
	tester, _ := processUsage(os.Getpid()) // unknown outside Linux
	tester.CPU, tester.Goroutines = ownCPU().Seconds(), float64(runtime.NumGoroutine())
	each, usages := make([]reading, len(r.nodes)), make([]usage, len(r.nodes))
	var reads sync.WaitGroup
	for i, node := range r.nodes {
		reads.Go(func() {
			usages[i] = r.watched(node).usage()
			each[i] = reading{at: r.now(), pushes: node.received.Load(), queries: node.answered.Load(), node: usages[i]}
		})
	}
	reads.Wait()
	return reading{at: r.now(), pushes: r.tally.received.Load(), queries: r.tally.answered.Load(), node: total(usages), tester: tester, each: each}
}

// rates are the changes between two readings, a second.
type rates struct {
	Pushes      float64 `json:"pushes_per_second"`
	Queries     float64 `json:"queries_per_second,omitempty"`
	NodeCores   float64 `json:"node_cores,omitempty"`
	TesterCores float64 `json:"tester_cores,omitempty"`
}

func (after reading) since(before reading) rates {
	seconds := max(after.at-before.at, time.Microsecond).Seconds()
	changes := rates{
		Pushes:      float64(after.pushes-before.pushes) / seconds,
		Queries:     float64(after.queries-before.queries) / seconds,
		TesterCores: (after.tester.CPU - before.tester.CPU) / seconds,
	}
	if before.node.Memory > 0 && after.node.Memory > 0 {
		changes.NodeCores = (after.node.CPU - before.node.CPU) / seconds
	}
	return changes
}

// sample is one step of the timeline.
type sample struct {
	Seconds float64 `json:"seconds"` // since the warm-up began
	rates
	PushLatency  *latency `json:"push_latency,omitempty"`
	QueryLatency *latency `json:"query_latency,omitempty"`
	Node         usage    `json:"node,omitzero"`
	Tester       usage    `json:"tester"`
}

// startSampling records the timeline and shows progress until stop is called.
func (r *run) startSampling() (stop func() []sample) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan []sample)
	go func() { done <- r.sampleUntil(ctx) }()
	return func() []sample {
		cancel()
		return <-done
	}
}

func (r *run) sampleUntil(ctx context.Context) (samples []sample) {
	length := r.plan.Warmup.Std() + r.plan.Duration.Std()
	step := (length/maxSamples + time.Second - 1).Truncate(time.Second)
	last := r.read()
	start := last.at
	// Samples come just before a whole second, when the least is in flight.
	for next := start + step - 10*time.Millisecond; sleep(ctx, next-r.now()); next += step {
		now := r.read()
		if now.at-last.at < step/2 {
			continue // catching up after a delay
		}
		s := sample{
			Seconds: (now.at - start).Seconds(), rates: now.since(last), Node: now.node, Tester: now.tester,
			PushLatency: r.tally.pushLatency.takeRecent(), QueryLatency: r.tally.queryLatency.takeRecent(),
		}
		for i, node := range r.nodes {
			node.peakMemory = max(node.peakMemory, now.each[i].node.Memory)
		}
		samples, last = append(samples, s), now
		if elapsed := (now.at - start).Round(time.Second); elapsed <= length {
			r.progress.show("seconds of load", int64(elapsed.Seconds()), int64(length.Seconds()), s.status())
		} else {
			r.progress.show("waiting for what is still owed", 0, 0, s.status())
		}
	}
	return samples
}

func (s sample) status() string {
	if s.PushLatency == nil && s.QueryLatency != nil {
		return fmt.Sprintf("%s queries/s, p99 %s", figure(s.Queries), millis(s.QueryLatency.P99))
	}
	status := figure(s.Pushes) + " pushes/s"
	if s.PushLatency != nil {
		status += ", p99 " + millis(s.PushLatency.P99)
	}
	return status
}
