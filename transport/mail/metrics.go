package mail

import (
	"fmt"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/wakurouter/wakurouter/messages"
)

type metrics struct {
	peers       prometheus.Gauge
	disconnects *prometheus.CounterVec
	received    *prometheus.CounterVec
	sent        *prometheus.CounterVec
	withheld    *prometheus.CounterVec
	requests    *prometheus.CounterVec
	bridged     *prometheus.CounterVec

	registerer prometheus.Registerer
	registered []prometheus.Collector
}

func newMetrics(registerer prometheus.Registerer) *metrics {
	const prefix = "wakurouter_mail_"
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return prometheus.NewCounterVec(prometheus.CounterOpts{Name: prefix + name, Help: help}, labels)
	}
	return &metrics{
		registerer:  registerer,
		peers:       prometheus.NewGauge(prometheus.GaugeOpts{Name: prefix + "peers", Help: "Connected Waku v1 peers."}),
		disconnects: counter("disconnects_total", "Waku v1 connections that ended.", "reason"),
		received:    counter("envelopes_received_total", "Envelopes that peers posted.", "outcome"),
		sent:        counter("envelopes_sent_total", "Envelopes sent to peers, live or from history.", "source"),
		withheld:    counter("envelopes_withheld_total", "Live envelopes that matched a peer's interest, and that it would have refused.", "reason"),
		requests:    counter("requests_total", "Requests for history.", "outcome"),
		bridged:     counter("bridged_total", "Messages that came to the bridge.", "to", "outcome"),
	}
}

func (m *metrics) register() error {
	if m.registerer == nil {
		return nil
	}
	for _, collector := range []prometheus.Collector{m.peers, m.disconnects, m.received, m.sent, m.withheld, m.requests, m.bridged} {
		if err := m.registerer.Register(collector); err != nil {
			return fmt.Errorf("metrics: %w", err)
		}
		m.registered = append(m.registered, collector)
	}
	return nil
}

func (m *metrics) unregister() {
	for _, collector := range m.registered {
		m.registerer.Unregister(collector)
	}
}

// outcomeOf returns "ok", or the failure's code in the form "too_large".
func outcomeOf(err error) string {
	if err == nil {
		return "ok"
	}
	return strings.ToLower(strings.TrimPrefix(messages.AsFailure(err).GetCode().String(), "CODE_"))
}
