package actors

import (
	"strconv"

	"github.com/prometheus/client_golang/prometheus"
)

// gauges shows the tree's present state to Prometheus.
type gauges struct {
	tree                                                              *Tree
	actors, mailboxes, queuedBytes, criteria, shardSize, shardEntries *prometheus.Desc
}

func newGauges(t *Tree) *gauges {
	gauge := func(name, help string, labels ...string) *prometheus.Desc {
		return prometheus.NewDesc("wakurouter_"+name, help, labels, nil)
	}
	return &gauges{
		tree:         t,
		actors:       gauge("actors", "Live actors.", "kind"),
		mailboxes:    gauge("mailbox_messages", "Messages in actors' mailboxes.", "kind"),
		queuedBytes:  gauge("queued_bytes", "Memory held by waiting pushes."),
		criteria:     gauge("criteria", "Pairs of pubsub and content topic subscribed to."),
		shardSize:    gauge("shard_bytes", "Disk used by a store shard.", "shard"),
		shardEntries: gauge("shard_messages", "Messages in a store shard.", "shard"),
	}
}

func (g *gauges) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{g.actors, g.mailboxes, g.queuedBytes, g.criteria, g.shardSize, g.shardEntries} {
		out <- desc
	}
}

func (g *gauges) Collect(out chan<- prometheus.Metric) {
	report := func(desc *prometheus.Desc, value int64, labels ...string) {
		out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, float64(value), labels...)
	}
	for _, row := range g.tree.census.count() {
		report(g.actors, row.Count, row.Kind)
		report(g.mailboxes, row.Queued, row.Kind)
	}
	report(g.queuedBytes, g.tree.budget.used.Load())
	report(g.criteria, g.tree.roster.criteria.Load())
	for number, health := range g.tree.shards {
		shard := health.status()
		report(g.shardSize, shard.Bytes, strconv.Itoa(number))
		report(g.shardEntries, shard.Messages, strconv.Itoa(number))
	}
}
