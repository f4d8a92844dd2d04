package relay

import (
	"encoding/binary"
	"slices"
	"sync"
	"time"

	pubsubpb "github.com/libp2p/go-libp2p-pubsub/pb"
	"golang.org/x/time/rate"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

const (
	// maxIntake paces new messages from all peers, a second. That bounds the ids in the router.
	maxIntake = 20_000
	// A busy node is offered a message again every busyRetry, until it has been busy for busyFor.
	busyRetry, busyFor = 20 * time.Millisecond, 5 * time.Second
	// maxControlEntries bounds a control message, whose entries take far more memory than bytes.
	maxControlEntries = 4096
)

// intake is the one way in for peers' frames. It takes one at a time, which
// keeps messages in order when they come by several paths.
type intake struct {
	relay *Relay
	pace  *rate.Limiter

	// turn is held while waiting for the node or the router, so the relay's lock comes after it.
	turn      sync.Mutex
	busySince time.Time
}

func newIntake(r *Relay) *intake {
	return &intake{relay: r, pace: rate.NewLimiter(maxIntake, maxIntake)}
}

// take reports whether the frame was well formed.
func (t *intake) take(in *inbound, frame []byte) bool {
	in.taking.Store(true)
	defer in.taking.Store(false)
	t.turn.Lock()
	defer t.turn.Unlock()
	if !t.takeTopics(in, frame) {
		return false
	}
	return eachField(frame, func(number protowire.Number, value []byte) bool {
		switch {
		case t.relay.ctx.Err() != nil: // no pong may confirm what is not taken
		case number == messageField:
			return t.takeMessage(in.link, value)
		case number == controlField:
			return t.takeControl(in.link, value)
		case number == pingField || number == pongField:
			t.relay.locked(func() { in.takePing(number, value) })
		}
		return true
	})
}

func (t *intake) takeTopics(in *inbound, frame []byte) bool {
	var changes map[string]bool
	var messageLimit uint64
	wellFormed := eachField(frame, func(number protowire.Number, value []byte) bool {
		if number == limitField {
			messageLimit, _ = binary.Uvarint(value)
		}
		if number != subscriptionField {
			return true
		}
		if changes == nil {
			changes = map[string]bool{}
		}
		change := &pubsubpb.RPC_SubOpts{}
		err := proto.Unmarshal(value, change)
		if topic, served := t.relay.topics[change.GetTopicid()]; served {
			changes[topic] = change.GetSubscribe()
		}
		return err == nil
	})
	if wellFormed && changes != nil {
		t.relay.locked(func() { in.takeTopics(changes, messageLimit) })
		t.tellTopics(in.link)
	}
	return wellFormed
}

func (t *intake) takeMessage(from *link, encoded []byte) bool {
	gossiped := &pubsubpb.Message{}
	if proto.Unmarshal(encoded, gossiped) != nil {
		return false
	}
	switch topic, served := t.relay.topics[gossiped.GetTopic()]; {
	case !served:
		t.relay.metrics.dropped(unservedTopic, 1)
	case gossiped.Signature != nil:
		t.relay.metrics.dropped(signed, 1)
	case gossiped.From != nil || gossiped.Seqno != nil || gossiped.Key != nil:
		t.relay.metrics.dropped(authored, 1)
	default:
		t.accept(from, topic, gossiped.GetData())
	}
	return true
}

// accept hands a new, valid message to the node, and then to the other peers.
func (t *intake) accept(from *link, topic string, data []byte) {
	r, id := t.relay, idOf(data)
	var known bool
	if r.locked(func() { known = r.seen.has(id, topic) }); known {
		return
	}
	if !r.config.Allow(from.peer) { // it stays unseen, so another peer's copy is taken
		r.metrics.dropped(overRate, 1)
		return
	}
	decoded := decode(r.config.Cluster, topic, data)
	if decoded == nil {
		r.locked(func() { r.seen.add(id, topic, time.Now()) })
		r.metrics.dropped(invalid, 1)
		return
	}
	_ = t.pace.Wait(r.ctx) // it fails only when the relay stops
	if !t.deliver(&messages.Publish{PubsubTopic: topic, Message: decoded, Origin: messages.Origin_ORIGIN_RELAY, Peer: from.peer.String()}) {
		r.locked(func() { from.turnedAway = true })
		r.metrics.dropped(shutDown, 1)
		return
	}

	m := newMessage(id, topic, data)
	m.knownTo = []*link{from}
	r.locked(func() {
		m.twinOn = r.seen.add(id, topic, m.came)
		if m.twinOn == "" {
			r.recent.add(m)
		}
		for _, l := range r.links {
			if l.isEager(m.came) || m.twinOn != "" { // the router would take a twin for a repeat
				l.offer(m)
			}
		}
	})
	if m.twinOn == "" {
		t.tell(from, messageFrame(topic, id[:]))
	}
}

// decode returns nil for an invalid message. Its bytes are passed on as they came,
// so they too must be within the limit, and such that nwaku does not hold them against us.
func decode(cluster messages.Cluster, topic string, data []byte) *messages.WakuMessage {
	decoded := &messages.WakuMessage{}
	if len(data) > cluster.MessageLimit() || !wire.SuitsNwaku(data) ||
		proto.Unmarshal(data, decoded) != nil || cluster.Validate(topic, wire.Modernize(decoded)) != nil {
		return nil
	}
	return decoded
}

// deliver holds up all peers while the node is busy, and they keep what they have for us.
// It reports false if the node is stopping: then the peer had better keep the message.
func (t *intake) deliver(request *messages.Publish) bool {
	for !t.relay.config.Receive(request) {
		if t.relay.isStopping() {
			return false
		}
		if t.busySince.IsZero() {
			t.busySince = time.Now()
		}
		if time.Since(t.busySince) > busyFor {
			t.relay.metrics.dropped(nodeBusy, 1)
			return true
		}
		sleep(t.relay.ctx, busyRetry)
	}
	t.busySince = time.Time{}
	return true
}

func (t *intake) takeControl(from *link, encoded []byte) bool {
	entries, control := 0, &pubsubpb.ControlMessage{}
	count := func(protowire.Number, []byte) bool { entries++; return entries <= maxControlEntries }
	if !eachField(encoded, count) || proto.Unmarshal(encoded, control) != nil {
		return false
	}
	for _, prune := range control.GetPrune() {
		prune.Peers = nil // none is dialled, and they take far more memory than bytes
	}
	t.relay.locked(func() {
		for _, have := range control.GetIhave() {
			have.MessageIDs = slices.DeleteFunc(have.MessageIDs, func(id string) bool {
				return len(id) != len(messageID{}) || t.relay.seen.has(messageID([]byte(id)), have.GetTopicID())
			})
		}
		from.takeRequests(control.GetIwant(), time.Now())
	})
	for _, frame := range controlFrames(control, goFrameLimit) {
		t.tell(from, frame)
	}
	return true
}
