package relay

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

// Why a message was not taken in, or did not reach a peer. docs/reference/metrics.md explains each.
const (
	invalid        = "validation_failed"
	ignored        = "validation_ignored"
	signed         = "unexpected_signature"
	authored       = "unexpected_auth_info"
	unservedTopic  = "unserved_topic"
	unreadable     = "unreadable_frame"
	nodeBusy       = "node_busy"
	overQuota      = "over_quota"
	fromGraylisted = "graylisted"

	publishFailed = "publish_failed"
	tooOld        = "too_old_to_forward"
	lowScore      = "low_score"
	forgotten     = "forgotten"
	tooLarge      = "too_large_for_peer"
	sameID        = "same_id_on_other_topic"
	slowPeer      = "slow_peer"
	peerAway      = "peer_away"
	peerLeft      = "peer_left"
	unconfirmed   = "unconfirmed"
	shutDown      = "shutdown"
)

// mishap is something that befell a link. Some are the cause with which a stream ends.
type mishap string

const (
	streamEnded      mishap = "stream_ended"
	streamRefused    mishap = "stream_refused"
	newerConnection  mishap = "newer_connection"
	stalled          mishap = "stalled"
	oneWay           mishap = "one_way"
	controlQueueFull mishap = "control_queue_full"
	graylist         mishap = "graylisted"
	tooManyPeers     mishap = "too_many_peers"
)

func (m mishap) Error() string { return string(m) }

type metrics struct {
	drops, mishaps *prometheus.CounterVec
	resent         prometheus.Counter
}

func newMetrics(r *Relay) *metrics {
	factory := promauto.With(r.config.Metrics)
	gauge := func(name, help string, read func() int) {
		factory.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, func() (value float64) {
			r.locked(func() { value = float64(read()) })
			return value
		})
	}
	gauge("wakurouter_relay_peers", "Connected relay peers.", func() int { return r.countLinks((*link).isOpen) })
	gauge("wakurouter_relay_named_peers_down", "Configured relay peers with which messages cannot flow.", func() int {
		return r.countLinks(func(l *link) bool { return l.named && l.trouble() != "" })
	})
	gauge("wakurouter_relay_peers_scored_out", "Relay peers that a negative score keeps out of the meshes.", func() int {
		return r.countLinks(func(l *link) bool { return l.isOpen() && l.isBelow(0) })
	})
	gauge("wakurouter_relay_backlog_bytes", "Messages that relay peers have not yet confirmed.", func() int { return r.owed })
	for topic := range r.topics {
		factory.NewGaugeFunc(prometheus.GaugeOpts{
			Name: "wakurouter_relay_mesh_peers", Help: "Connected relay peers in a topic's mesh.", ConstLabels: prometheus.Labels{"pubsub_topic": topic},
		}, func() (value float64) {
			r.locked(func() {
				value = float64(r.countLinks(func(l *link) bool { return l.isOpen() && !l.mesh.joined[topic].IsZero() }))
			})
			return value
		})
	}
	return &metrics{
		drops: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "wakurouter_relay_dropped_total", Help: "Relay messages dropped or rejected.",
		}, []string{"reason"}),
		mishaps: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "wakurouter_relay_link_faults_total", Help: "Faults of relay links.",
		}, []string{"reason"}),
		resent: factory.NewCounter(prometheus.CounterOpts{
			Name: "wakurouter_relay_resent_total", Help: "Relay messages queued again, since their stream ended before they were confirmed.",
		}),
	}
}

func (m *metrics) dropped(reason string, count int) {
	if count > 0 {
		m.drops.WithLabelValues(reason).Add(float64(count))
	}
}

func (m *metrics) befell(what mishap) { m.mishaps.WithLabelValues(string(what)).Inc() }
