package health

import (
	"strconv"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/wakurouter/wakurouter/messages"
)

// Gauges shows a tree's status to Prometheus.
type Gauges struct {
	// status need not list the peers that lag.
	status   func() *messages.Status
	criteria func() int64
	unsaved  func() bool
	descs    map[string]*prometheus.Desc
}

// NewGauges takes what to read at each scrape: the status, the count of criteria, and whether subscriptions cannot be saved.
func NewGauges(status func() *messages.Status, criteria func() int64, unsaved func() bool) *Gauges {
	g := &Gauges{status, criteria, unsaved, map[string]*prometheus.Desc{}}
	gauge := func(name, help string, labels ...string) {
		g.descs[name] = prometheus.NewDesc("wakurouter_"+name, help, labels, nil)
	}
	gauge("ready", "1 while the node works, as /health has it.")
	gauge("actors", "Live actors.", "kind")
	gauge("mailbox_messages", "Messages in actors' mailboxes.", "kind")
	gauge("queued_bytes", "Memory held by waiting pushes.")
	gauge("criteria", "Pairs of pubsub and content topic subscribed to.")
	gauge("subscribers", "Peers with a subscription: live, catching up from history, or without a link.", "state")
	gauge("subscriptions_unsaved", "1 while the file of subscriptions cannot be written.")
	gauge("warnings", "Present warnings of health.", "kind")
	gauge("shard_bytes", "Disk used by a store shard.", "shard")
	gauge("shard_messages", "Messages in a store shard.", "shard")
	return g
}

// Describe implements prometheus.Collector.
func (g *Gauges) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range g.descs {
		out <- desc
	}
}

// Collect implements prometheus.Collector.
func (g *Gauges) Collect(out chan<- prometheus.Metric) {
	report := func(name string, value int64, labels ...string) {
		out <- prometheus.MustNewConstMetric(g.descs[name], prometheus.GaugeValue, float64(value), labels...)
	}
	s := g.status()
	for _, kind := range s.Actors {
		report("actors", kind.Count, kind.Kind)
		report("mailbox_messages", kind.Queued, kind.Kind)
	}
	report("queued_bytes", s.QueuedBytes)
	report("criteria", g.criteria())
	report("subscribers", max(s.Subscribers-s.SubscribersAway-s.SubscribersBehind, 0), "live")
	report("subscribers", s.SubscribersBehind, "behind")
	report("subscribers", s.SubscribersAway, "away")
	report("subscriptions_unsaved", oneIf(g.unsaved()))
	report("ready", oneIf(s.Problem == ""))
	for kind, count := range countKinds(s.Warnings) {
		report("warnings", int64(count), kind)
	}
	for number, shard := range s.Shards {
		report("shard_bytes", shard.Bytes, strconv.Itoa(number))
		report("shard_messages", shard.Messages, strconv.Itoa(number))
	}
}

func oneIf(holds bool) int64 {
	if holds {
		return 1
	}
	return 0
}
