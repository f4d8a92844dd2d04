package manager

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/wakurouter/wakurouter/messages"
)

const (
	// smallestMesh is the number of peers below which GossipSub looks for more.
	smallestMesh = 4
	// warnAfter leaves time to start, and to replace a peer.
	warnAfter = 30 * time.Second
	// maxNamedTopics bounds the topics that a warning lists.
	maxNamedTopics = 8
)

// supply is how well off a topic is.
type supply struct {
	// outbound counts the manager's peers that relay it.
	outbound int
	// When it last had any relay peer, and enough of them, whoever dialled.
	lastAny, lastEnough time.Time
}

type metrics struct {
	dials, endings  *prometheus.CounterVec
	peers, outbound *prometheus.GaugeVec
}

func newMetrics(registerer prometheus.Registerer) *metrics {
	factory := promauto.With(registerer)
	return &metrics{
		dials: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "wakurouter_discovery_dials_total", Help: "Peers that the peer manager set out to dial.",
		}, []string{"source"}),
		endings: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "wakurouter_discovery_given_up_total", Help: "Dials that failed, and peers that left or were dropped.",
		}, []string{"reason"}),
		peers: factory.NewGaugeVec(prometheus.GaugeOpts{
			Name: "wakurouter_shard_peers", Help: "Relay peers with which a shard's messages flow.",
		}, []string{"pubsub_topic"}),
		outbound: factory.NewGaugeVec(prometheus.GaugeOpts{
			Name: "wakurouter_shard_outbound_peers", Help: "Those of them that the peer manager chose.",
		}, []string{"pubsub_topic"}),
	}
}

func (m *Manager) enough() int { return min(m.config.PerShard, smallestMesh) }

func (m *Manager) takeStock(partners map[peer.ID][]string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	all, outbound := map[string]int{}, map[string]int{}
	for id, topics := range partners {
		for _, topic := range topics {
			if all[topic]++; m.places[id] != nil && m.places[id].relays {
				outbound[topic]++
			}
		}
	}
	for topic, s := range m.supplies {
		if s.outbound = outbound[topic]; all[topic] > 0 {
			s.lastAny = time.Now()
		}
		if all[topic] >= m.enough() {
			s.lastEnough = time.Now()
		}
		m.metrics.peers.WithLabelValues(topic).Set(float64(all[topic]))
		m.metrics.outbound.WithLabelValues(topic).Set(float64(s.outbound))
	}
}

// IsShort reports whether some shard has fewer outbound peers than it should.
func (m *Manager) IsShort() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.ContainsFunc(m.topics, func(topic string) bool { return m.supplies[topic].outbound < m.config.PerShard })
}

// Warnings tells of the shards that have had no relay peer, or few, for a while.
func (m *Manager) Warnings() (warnings []*messages.Warning) {
	var none, few []string
	m.locked(func() {
		for _, topic := range m.topics {
			if s := m.supplies[topic]; time.Since(s.lastAny) > warnAfter {
				none = append(none, topic)
			} else if time.Since(s.lastEnough) > warnAfter {
				few = append(few, topic)
			}
		}
	})
	if len(none) > 0 {
		warnings = append(warnings, messages.Warnf("no_shard_peers",
			"no relay peer has been found for %s, so messages there stay on this node", list(none)))
	}
	if len(few) > 0 {
		warnings = append(warnings, messages.Warnf("few_shard_peers",
			"there are fewer than %d relay peers for %s: if the network has no more, lower shard-peers", m.enough(), list(few)))
	}
	return append(warnings, m.memory.warnings()...)
}

func list(topics []string) string {
	if more := len(topics) - maxNamedTopics; more > 0 {
		return fmt.Sprintf("%s and %d more", strings.Join(topics[:maxNamedTopics], ", "), more)
	}
	return strings.Join(topics, ", ")
}
