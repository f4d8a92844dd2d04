package catchup

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

type metrics struct {
	connected           prometheus.Gauge
	rounds, failures    prometheus.Counter
	messages, abandoned *prometheus.CounterVec
}

func newMetrics(registerer prometheus.Registerer) *metrics {
	with := promauto.With(registerer)
	m := &metrics{
		connected: with.NewGauge(prometheus.GaugeOpts{
			Name: "wakurouter_catchup_peers", Help: "Store peers that are connected.",
		}),
		rounds: with.NewCounter(prometheus.CounterOpts{
			Name: "wakurouter_catchup_rounds_total", Help: "Completed comparisons of recent history with a store peer.",
		}),
		failures: with.NewCounter(prometheus.CounterOpts{
			Name: "wakurouter_catchup_failures_total", Help: "Dials of store peers, and comparisons with them, that failed.",
		}),
		messages: with.NewCounterVec(prometheus.CounterOpts{
			Name: "wakurouter_catchup_messages_total", Help: "Messages that a store peer listed and this node lacked, by outcome.",
		}, []string{"outcome"}),
		abandoned: with.NewCounterVec(prometheus.CounterOpts{
			Name: "wakurouter_catchup_abandoned_total", Help: "Times that a store peer was abandoned, by reason.",
		}, []string{"reason"}),
	}
	m.abandoned.WithLabelValues(string(falseHash))
	m.abandoned.WithLabelValues(endlessPages)
	return m
}
