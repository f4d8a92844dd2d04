package supervisor

import (
	"slices"
	"sync"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/wakurouter/wakurouter/messages"
)

// WatchLimits adds a plugged-in part's limits to the status and the metrics. Those of
// one name add up. The source is asked until the node stops, and must answer at once.
func (n *Node) WatchLimits(source func() []*messages.Limit) { n.limits.add(source) }

// limitBoard gathers how full the limits of all parts are.
type limitBoard struct {
	used, max *prometheus.Desc

	mu      sync.Mutex
	sources []func() []*messages.Limit
}

func newLimitBoard(registerer prometheus.Registerer) *limitBoard {
	b := &limitBoard{
		used: prometheus.NewDesc("wakurouter_limit_used", "How much of a limit is in use.", []string{"limit"}, nil),
		max:  prometheus.NewDesc("wakurouter_limit_max", "The most that a limit allows.", []string{"limit"}, nil),
	}
	registerer.MustRegister(b)
	return b
}

func (b *limitBoard) add(source func() []*messages.Limit) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.sources = append(b.sources, source)
}

func (b *limitBoard) read() (limits []*messages.Limit) {
	b.mu.Lock()
	sources := slices.Clone(b.sources)
	b.mu.Unlock()
	for _, source := range sources {
		for _, limit := range source() {
			at := slices.IndexFunc(limits, func(other *messages.Limit) bool { return other.Name == limit.GetName() })
			if at < 0 {
				at = len(limits)
				limits = append(limits, &messages.Limit{Name: limit.GetName(), Setting: limit.GetSetting()})
			}
			limits[at].Used += limit.GetUsed()
			limits[at].Max += limit.GetMax()
		}
	}
	return limits
}

// Describe implements prometheus.Collector.
func (b *limitBoard) Describe(out chan<- *prometheus.Desc) {
	out <- b.used
	out <- b.max
}

// Collect implements prometheus.Collector.
func (b *limitBoard) Collect(out chan<- prometheus.Metric) {
	for _, limit := range b.read() {
		out <- prometheus.MustNewConstMetric(b.used, prometheus.GaugeValue, float64(limit.GetUsed()), limit.GetName())
		out <- prometheus.MustNewConstMetric(b.max, prometheus.GaugeValue, float64(limit.GetMax()), limit.GetName())
	}
}
