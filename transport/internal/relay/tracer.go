package relay

import (
	"strings"
	"sync"
	"time"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

// maxPeerBytes bounds what waits for one relay peer. pubsub bounds only the count.
const maxPeerBytes = 64 << 20

// tracer counts what pubsub would drop in silence, and what it holds for each peer.
type tracer struct {
	drops *prometheus.CounterVec
	peers prometheus.Gauge
	// cutOff ends the connection to a peer that is too far behind. It must not block.
	cutOff func(peer.ID)

	mu     sync.Mutex
	unsent map[peer.ID]*backlog
}

type backlog struct {
	messages, bytes int
	cutOff          bool
}

func newTracer(registerer prometheus.Registerer, cutOff func(peer.ID)) *tracer {
	metrics := promauto.With(registerer)
	return &tracer{
		cutOff: cutOff,
		unsent: map[peer.ID]*backlog{},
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

func (t *tracer) SendRPC(rpc *pubsub.RPC, to peer.ID) { t.count(rpc, to, 1) }

func (t *tracer) SendRPCCompleted(rpc *pubsub.RPC, to peer.ID, _ time.Duration) { t.count(rpc, to, -1) }

func (t *tracer) count(rpc *pubsub.RPC, to peer.ID, sign int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	b := t.unsent[to]
	if b == nil {
		return
	}
	for _, message := range rpc.GetPublish() {
		b.messages += sign
		b.bytes += sign * len(message.GetData())
	}
	if b.bytes > maxPeerBytes && !b.cutOff {
		b.cutOff = true
		t.cutOff(to)
	}
}

func (t *tracer) hasUnsent() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, b := range t.unsent {
		if b.messages > 0 {
			return true
		}
	}
	return false
}

func (t *tracer) OnNewOutboundStream(to peer.ID, _ protocol.ID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.unsent[to] = &backlog{}
	t.peers.Set(float64(len(t.unsent)))
}

func (t *tracer) OnClosedOutboundStream(to peer.ID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if b := t.unsent[to]; b != nil && b.cutOff {
		t.dropped("slow_peer", max(b.messages, 0))
	} else if b != nil && b.messages > 0 {
		t.dropped("peer_left", b.messages)
	}
	delete(t.unsent, to)
	t.peers.Set(float64(len(t.unsent)))
}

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
