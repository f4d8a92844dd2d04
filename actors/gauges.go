package actors

import (
	"strconv"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/wakurouter/wakurouter/actors/internal/health"
)

// gauges shows the tree's present state to Prometheus.
type gauges struct {
	wiring                                                            *wiring
	actors, mailboxes, queuedBytes, criteria, shardSize, shardEntries *prometheus.Desc
	subscribers, unsaved, warnings                                    *prometheus.Desc
}

func newGauges(w *wiring) *gauges {
	gauge := func(name, help string, labels ...string) *prometheus.Desc {
		return prometheus.NewDesc("wakurouter_"+name, help, labels, nil)
	}
	return &gauges{
		wiring:       w,
		actors:       gauge("actors", "Live actors.", "kind"),
		mailboxes:    gauge("mailbox_messages", "Messages in actors' mailboxes.", "kind"),
		queuedBytes:  gauge("queued_bytes", "Memory held by waiting pushes."),
		criteria:     gauge("criteria", "Pairs of pubsub and content topic subscribed to."),
		subscribers:  gauge("subscribers", "Peers with a subscription: live, catching up from history, or without a link.", "state"),
		unsaved:      gauge("subscriptions_unsaved", "1 while the file of subscriptions cannot be written."),
		warnings:     gauge("warnings", "Present warnings of health.", "kind"),
		shardSize:    gauge("shard_bytes", "Disk used by a store shard.", "shard"),
		shardEntries: gauge("shard_messages", "Messages in a store shard.", "shard"),
	}
}

func (g *gauges) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{g.actors, g.mailboxes, g.queuedBytes, g.criteria, g.shardSize, g.shardEntries, g.subscribers, g.unsaved, g.warnings} {
		out <- desc
	}
}

func (g *gauges) Collect(out chan<- prometheus.Metric) {
	report := func(desc *prometheus.Desc, value int64, labels ...string) {
		out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, float64(value), labels...)
	}
	for _, tally := range g.wiring.supervisor.Census() {
		report(g.actors, tally.Live, tally.Name)
		report(g.mailboxes, tally.Queued, tally.Name)
	}
	report(g.queuedBytes, g.wiring.budget.Used())
	report(g.criteria, g.wiring.roster.Criteria())
	away, behind := int64(g.wiring.roster.Away()), g.wiring.budget.Behind()
	report(g.subscribers, max(int64(g.wiring.roster.Len())-away-behind, 0), "live")
	report(g.subscribers, behind, "behind")
	report(g.subscribers, away, "away")
	unsaved := int64(0)
	if g.wiring.ledger != nil && g.wiring.ledger.Problem() != "" {
		unsaved = 1
	}
	report(g.unsaved, unsaved)
	for kind, count := range health.CountKinds(g.wiring.board.Warnings()) {
		report(g.warnings, int64(count), kind)
	}
	for number, record := range g.wiring.health {
		shard := record.Status()
		report(g.shardSize, shard.Bytes, strconv.Itoa(number))
		report(g.shardEntries, shard.Messages, strconv.Itoa(number))
	}
}
