package httpapi

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/wakurouter/wakurouter/messages"
)

// counts are the metrics of streams and of messages that wait to be polled.
type counts struct {
	refusedStreams, endedStreams, gaps, dropped *prometheus.CounterVec
	all                                         []prometheus.Collector
}

func newCounts(streams func() int64) *counts {
	c := &counts{}
	byReason := func(name, help string) *prometheus.CounterVec {
		counter := prometheus.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, []string{"reason"})
		c.all = append(c.all, counter)
		return counter
	}
	c.refusedStreams = byReason("wakurouter_http_refused_streams_total", "Event streams for which there was no room.")
	c.endedStreams = byReason("wakurouter_http_ended_streams_total", "Event streams that have ended.")
	c.gaps = byReason("wakurouter_http_stream_gaps_total", "Times that an event stream was told that it may have missed messages.")
	c.dropped = byReason("wakurouter_http_unpolled_messages_total", "Messages that were dropped while they waited to be polled.")
	c.all = append(c.all, prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: "wakurouter_http_streams", Help: "Open event streams."},
		func() float64 { return float64(streams()) }))
	return c
}

// Describe implements prometheus.Collector.
func (c *counts) Describe(to chan<- *prometheus.Desc) {
	for _, collector := range c.all {
		collector.Describe(to)
	}
}

// Collect implements prometheus.Collector.
func (c *counts) Collect(to chan<- prometheus.Metric) {
	for _, collector := range c.all {
		collector.Collect(to)
	}
}

// warnings tells of streams that are nearly at their limit, and of a client that polls too slowly.
func (s *Server) warnings() []*messages.Warning {
	warnings := messages.WarnNearlyFull("streams_nearly_full", "event streams", "http-max-streams", s.streams.Load(), int64(s.config.MaxStreams))
	if s.relayed.isOverflowing() || s.sharded.isOverflowing() || s.filtered.isOverflowing() {
		warnings = append(warnings, messages.Warnf("polls_too_slow",
			"an application that polls over HTTP has lost messages, since too many waited: poll more often, or read %s", livePath))
	}
	return warnings
}
