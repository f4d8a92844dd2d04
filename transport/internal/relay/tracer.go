package relay

import (
	"slices"
	"strings"
	"time"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
)

// tracer takes the router's decisions to the links. It runs in pubsub's loop, and must not block.
type tracer struct{ *router }

func (t tracer) withLink(id peer.ID, do func(*link)) {
	t.relay.locked(func() {
		if l := t.relay.links[id]; l != nil {
			do(l)
		}
	})
}

func (t tracer) SendRPC(rpc *pubsub.RPC, to peer.ID) {
	t.withLink(to, func(l *link) {
		// Only an answer to a request has both messages and a control part. A peer
		// that asks for what it was sent has dropped it.
		again := rpc.GetControl() != nil && l.backlog.unsent() == 0
		for _, stub := range rpc.GetPublish() {
			m := t.relay.recent.byID[messageID(stub.GetData())]
			if m == nil {
				t.relay.metrics.dropped(forgotten, 1)
				continue
			}
			if again && l.reads.fits(m) {
				m.knownTo = slices.DeleteFunc(m.knownTo, func(other *link) bool { return other == l })
			}
			l.offer(m)
		}
		if control := rpc.GetControl(); control != nil {
			l.takeRouterControl(control, time.Now())
		}
	})
}

// Graft closes a gap in GossipSub: a peer that joins the mesh hears no more of
// the messages that came just before, while it was outside.
func (t tracer) Graft(id peer.ID, topic string) {
	t.withLink(id, func(l *link) {
		l.mesh.joined[topic] = time.Now()
		for _, m := range t.relay.recent.since(time.Now().Add(-gossipedFor)) {
			if m.topic == topic {
				l.offer(m)
			}
		}
	})
}

func (t tracer) Prune(id peer.ID, topic string) {
	t.withLink(id, func(l *link) { l.mesh.leave(topic) })
}

func (t tracer) OnClosedOutboundStream(id peer.ID) {
	t.relay.protected.UnprotectAllBut(id, namedTag) // pubsub ends a mesh's protection only at a prune
	t.withLink(id, func(l *link) {
		for topic := range l.mesh.joined {
			l.mesh.leave(topic)
		}
	})
	if s := t.seatOf(id); s != nil {
		select {
		case s.vacated <- struct{}{}:
		default:
		}
	}
}

func (t tracer) RejectMessage(_ *pubsub.Message, reason string) {
	t.relay.metrics.dropped(strings.ReplaceAll(reason, " ", "_"), 1) // one of pubsub's few constants
}

// DropRPC is what pubsub could not queue, as for a peer that it has not yet taken on. The link can.
func (t tracer) DropRPC(rpc *pubsub.RPC, to peer.ID) { t.SendRPC(rpc, to) }

func (tracer) OnNewOutboundStream(peer.ID, protocol.ID)             {}
func (tracer) SendRPCCompleted(*pubsub.RPC, peer.ID, time.Duration) {}
func (tracer) Join(string)                                          {}
func (tracer) Leave(string)                                         {}
func (tracer) ValidateMessage(*pubsub.Message)                      {}
func (tracer) DeliverMessage(*pubsub.Message)                       {}
func (tracer) DuplicateMessage(*pubsub.Message)                     {}
func (tracer) ThrottlePeer(peer.ID)                                 {}
func (tracer) RecvRPC(*pubsub.RPC)                                  {}
func (tracer) UndeliverableMessage(*pubsub.Message)                 {}
