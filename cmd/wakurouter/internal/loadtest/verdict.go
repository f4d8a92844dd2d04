package loadtest

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/printable"
)

const (
	// streamWindow is what a peer's muxer takes in on one stream, read or not.
	streamWindow = 256 << 10
	// streamBacklog is how many streams a peer takes in, read or not.
	streamBacklog = 256
	// leastCPU is 50 ticks of the kernel's process clock.
	leastCPU = 0.5
)

// These begin a failure and a warning. Saved results are known by them, so they cannot change.
const (
	cutShort      = "the run was cut short"
	wasBottleneck = "the tester was the bottleneck"
)

func anyBegins(texts []string, prefix string) bool {
	return slices.ContainsFunc(texts, func(text string) bool { return strings.HasPrefix(text, prefix) })
}

func (r *result) fail(format string, args ...any) {
	r.Passed = false
	r.Failures = append(r.Failures, printable.Line(fmt.Sprintf(format, args...)))
}

func (r *result) judge() {
	for _, fault := range []struct {
		what  string
		count uint64
	}{
		{"pushes lost", r.Pushes.Lost},
		{"pushes duplicated", r.Pushes.Duplicated},
		{"pushes damaged or misdirected", r.Pushes.Stray},
		{"publishes refused or unanswered", r.Publishes.Failed},
		{"requests too far behind schedule to be sent", r.Unsent},
		{"peers disconnected while reading", r.Peers.Disconnected},
		{"pings answered 404", r.Peers.NotFound},
		{"rejoins, pings or unsubscribes that failed", r.Peers.FailedRequests},
		{"queries refused or unanswered", r.Queries.Failed},
		{"messages missing from history", r.Queries.Missing},
		{"wrong messages in history", r.Queries.Wrong},
	} {
		if fault.count > 0 {
			r.fail("%s: %s", fault.what, count(fault.count))
		}
	}
	limit := float64(r.Plan.MaxP99) / float64(time.Millisecond)
	if limit == 0 {
		return
	}
	if r.Pushes.Latency == nil && r.Queries.Latency == nil {
		r.fail("nothing was timed, so --max-p99 is not shown to be met")
	}
	if l := r.Pushes.Latency; l != nil && l.P99 > limit {
		r.fail("the p99 of pushes is %s, over --max-p99 %v", millis(l.P99), r.Plan.MaxP99)
	}
	if l := r.Queries.Latency; l != nil && l.P99 > limit {
		r.fail("the p99 of queries is %s, over --max-p99 %v", millis(l.P99), r.Plan.MaxP99)
	}
}

// warn names the reasons to doubt the figures.
func (r *result) warn() {
	r.Warnings = append(r.Warnings, r.relayWarnings()...)
	if reason := r.bottleneck(); reason != "" {
		r.Warnings = append(r.Warnings, wasBottleneck+", so latency overstates the node's share: "+reason)
	}
	if r.Node.CPUSeconds > 0 && r.Node.CPUSeconds < leastCPU {
		r.Warnings = append(r.Warnings, "the node used too little CPU to measure well: raise --duration or --rate")
	}
	if p := r.Plan; p.Stalled > 0 && r.Peers.CutOff == 0 {
		held := p.Rate / float64(p.Topics) * min(p.Warmup+p.Duration, 2*p.StallFor).Std().Seconds()
		if p.Client == "looping" && held*float64(p.Payload) < streamWindow || p.Client != "looping" && held < streamBacklog {
			r.Warnings = append(r.Warnings, "stalled peers were sent so little that their own buffers held it: raise --rate or --duration")
		}
	}
}

// failedWhateverTheTester reports a failure that a slow tester cannot cause. It can be late,
// miss a timeout, and be cut off for not reading.
func (r *result) failedWhateverTheTester() bool {
	lostInSilence := r.Pushes.Lost > 0 && r.Peers.Disconnected == 0
	wrongAnswers := r.Refused + r.Pushes.Duplicated + r.Pushes.Stray + r.Queries.Missing + r.Queries.Wrong
	return lostInSilence || wrongAnswers > 0 || r.nodeEnded || anyBegins(r.Failures, cutShort)
}

func (r *result) commonestError() (commonest string) {
	for _, text := range slices.Sorted(maps.Keys(r.Errors)) {
		if r.Errors[text] > r.Errors[commonest] {
			commonest = text
		}
	}
	return commonest
}

func (r *result) bottleneck() string {
	tester, cores := r.Tester, float64(r.Tester.AvailableCores)
	timed := r.Pushes.Latency
	if timed == nil {
		timed = r.Queries.Latency
	}
	switch {
	case tester.Cores > 0.85*cores:
		return fmt.Sprintf("it kept %.1f of its %d cores busy", tester.Cores, tester.AvailableCores)
	case r.Node.Child && tester.Cores+r.Node.Cores > 0.85*cores && tester.Cores > 0.25*cores:
		return fmt.Sprintf("it took %.1f of the %d cores that it shares with the node, which had %.1f", tester.Cores, tester.AvailableCores, r.Node.Cores)
	case timed == nil:
		return ""
	case tester.Lag != nil && tester.Lag.P99 > max(5, timed.P99/2):
		return fmt.Sprintf("it woke up to %s late for its schedule", millis(tester.Lag.Max))
	case r.Pushes.Latency == nil || r.Plan.Queries > 0 || r.Plan.Churning > 0 || r.Plan.hasFaults():
		return "" // its CPU went to more than pushes
	}
	bursts := max(1, r.Plan.Duration.Std().Seconds()*r.Plan.Rate/float64(r.Plan.Burst))
	if reading := 1e3 * tester.Cores * r.Seconds / bursts / cores; reading > max(5, timed.P50) {
		return fmt.Sprintf("on all its cores it needs %s to read the pushes of one burst", millis(reading))
	}
	return ""
}
