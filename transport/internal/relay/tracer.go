package relay

import (
	"strings"
	"sync/atomic"
	"time"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

// tracer counts what pubsub would drop in silence.
type tracer struct {
	drops  *prometheus.CounterVec
	peers  prometheus.Gauge
	unsent atomic.Int64
}

func newTracer(registerer prometheus.Registerer) *tracer {
	metrics := promauto.With(registerer)
	return &tracer{
		drops: metrics.NewCounterVec(prometheus.CounterOpts{
			Name: "wakurouter_relay_dropped_total", Help: "Relay messages dropped or rejected.",
		}, []string{"reason"}),
		peers: metrics.NewGauge(prometheus.GaugeOpts{Name: "wakurouter_relay_peers", Help: "Connected relay peers."}),
	}
}

func (t *tracer) dropped(reason string, count int) {
	t.drops.WithLabelValues(reason).Add(float64(count))
}

func (t *tracer) RejectMessage(_ *pubsub.Message, reason string) {
	t.dropped(strings.ReplaceAll(reason, " ", "_"), 1) // one of pubsub's few constants
}

func (t *tracer) DropRPC(rpc *pubsub.RPC, _ peer.ID) {
	t.dropped("peer_queue_full", len(rpc.GetPublish()))
}

func (t *tracer) SendRPC(rpc *pubsub.RPC, _ peer.ID) { t.unsent.Add(int64(len(rpc.GetPublish()))) }

func (t *tracer) SendRPCCompleted(rpc *pubsub.RPC, _ peer.ID, _ time.Duration) {
	t.unsent.Add(-int64(len(rpc.GetPublish())))
}

func (t *tracer) OnNewOutboundStream(peer.ID, protocol.ID) { t.peers.Inc() }
func (t *tracer) OnClosedOutboundStream(peer.ID)           { t.peers.Dec() }

func (*tracer) Join(string)                          {}
func (*tracer) Leave(string)                         {}
func (*tracer) Graft(peer.ID, string)                {}
func (*tracer) Prune(peer.ID, string)                {}
func (*tracer) ValidateMessage(*pubsub.Message)      {}
func (*tracer) DeliverMessage(*pubsub.Message)       {}
func (*tracer) DuplicateMessage(*pubsub.Message)     {}
func (*tracer) ThrottlePeer(peer.ID)                 {}
func (*tracer) RecvRPC(*pubsub.RPC)                  {}
func (*tracer) UndeliverableMessage(*pubsub.Message) {}
