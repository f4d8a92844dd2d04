package loadtest

import "strings"

// gauge is a figure by which runs are compared.
type gauge struct {
	name, label string // in JSON, and in the table
	format      func(float64) string
	value       func(*result) (value float64, known bool)
}

func (g gauge) isLatency() bool { return strings.HasSuffix(g.name, "_ms") }

func (g gauge) read(r *result) *float64 {
	if value, known := g.value(r); known {
		return &value
	}
	return nil
}

func (g gauge) show(value *float64) string {
	if value == nil {
		return unknown
	}
	return g.format(*value)
}

func measured(value float64) (float64, bool) { return value, value > 0 }

func (r *result) ofPushes(n uint64) (float64, bool)  { return float64(n), r.Plan.Peers > 0 }
func (r *result) ofQueries(n uint64) (float64, bool) { return float64(n), r.Plan.Queries > 0 }

var rampGauges = []gauge{
	{"highest_load", "highest load", figure, func(r *result) (float64, bool) { return r.Ramp.Highest, true }},
}

var runGauges = []gauge{
	{"pushes_per_second", "pushes a second", figure, func(r *result) (float64, bool) { return r.Pushes.PerSecond, r.Plan.Peers > 0 }},
	{"pushes_lost", "pushes lost", figure, func(r *result) (float64, bool) { return r.ofPushes(r.Pushes.Lost) }},
	{"pushes_duplicated", "pushes duplicated", figure, func(r *result) (float64, bool) { return r.ofPushes(r.Pushes.Duplicated) }},
	{"push_p50_ms", "push p50", millis, func(r *result) (float64, bool) { return measured(r.Pushes.Latency.p50()) }},
	{"push_p99_ms", "push p99", millis, func(r *result) (float64, bool) { return measured(r.Pushes.Latency.p99()) }},
	{"publishes_failed", "publishes failed", figure, func(r *result) (float64, bool) { return float64(r.Publishes.Failed), true }},
	{"publish_p99_ms", "publish p99", millis, func(r *result) (float64, bool) { return measured(r.Publishes.Latency.p99()) }},
	{"catch_up_p99_ms", "p99 to catch up", millis, func(r *result) (float64, bool) { return measured(r.Faults.CatchUp.p99()) }},
	{"queries_per_second", "queries a second", figure, func(r *result) (float64, bool) { return r.Queries.PerSecond, r.Plan.Queries > 0 }},
	{"queries_failed", "queries failed", figure, func(r *result) (float64, bool) { return r.ofQueries(r.Queries.Failed) }},
	{"messages_missing", "messages missing", figure, func(r *result) (float64, bool) { return r.ofQueries(r.Queries.Missing) }},
	{"query_p50_ms", "query p50", millis, func(r *result) (float64, bool) { return measured(r.Queries.Latency.p50()) }},
	{"query_p99_ms", "query p99", millis, func(r *result) (float64, bool) { return measured(r.Queries.Latency.p99()) }},
	{"cpu_us_per_push", "node CPU a push", micros, func(r *result) (float64, bool) { return measured(r.Node.CPUPerPush) }},
	{"cpu_us_per_query", "node CPU a query", micros, func(r *result) (float64, bool) { return measured(r.Node.CPUPerQuery) }},
	{"memory_bytes_per_peer", "memory an idle peer", byteSize, func(r *result) (float64, bool) { return measured(r.Node.PerPeer) }},
	{"peak_memory_bytes", "memory at most", byteSize, func(r *result) (float64, bool) { return measured(r.Node.PeakMemory) }},
}
