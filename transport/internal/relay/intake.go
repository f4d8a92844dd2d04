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
	// shareWait is what the node asks of a peer that has too much in progress. One over its quota is asked for more.
	shareWait = time.Second
	// maxControlEntries bounds a control message, whose entries take far more memory than bytes.
	maxControlEntries = 4096
	seqnoSize         = 8
)

// intake is the one way in for peers' frames. It takes one at a time, but for those that
// wait for a proof, which keeps messages in order when they come by several paths.
type intake struct {
	relay *Relay
	pace  *rate.Limiter

	// turn is held while waiting for the node or the router, so the relay's lock comes after it.
	turn      sync.Mutex
	busySince time.Time
	proofs    map[sighting]*proof
}

func newIntake(r *Relay) *intake {
	return &intake{relay: r, pace: rate.NewLimiter(maxIntake, maxIntake), proofs: map[sighting]*proof{}}
}

// take reports whether the frame was well formed.
func (t *intake) take(in *inbound, frame []byte) bool {
	in.taking.Store(true)
	defer in.taking.Store(false)
	t.turn.Lock()
	defer t.turn.Unlock()
	if !in.isCutOff() && !t.takeTopics(in, frame) {
		return false
	}
	return eachField(frame, func(number protowire.Number, value []byte) bool {
		switch {
		case t.relay.ctx.Err() != nil: // no pong may confirm what is not taken
		case in.isCutOff():
			if number == messageField {
				t.relay.metrics.dropped(fromGraylisted, 1)
			}
		case number == messageField:
			return t.takeMessage(in, value)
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
		if tell := t.relay.config.OnTopics; tell != nil {
			tell(in.peer)
		}
	}
	return wellFormed
}

func (t *intake) takeMessage(in *inbound, encoded []byte) bool {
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
		if size := len(gossiped.Seqno); size != 0 && size != seqnoSize { // nwaku passes on any other
			t.relay.locked(func() { in.punish(topic, time.Now()) })
		}
	default:
		t.accept(in, topic, gossiped.GetData())
	}
	return true
}

// accept hands a new, valid message to the node, and then to the other peers.
func (t *intake) accept(in *inbound, topic string, data []byte) {
	r, from, id := t.relay, in.link, idOf(data)
	s := sighting{id, topic}
	if t.isKnown(s) {
		return
	}
	if t.proofs[s] == nil && !r.config.Allow(from.peer) { // it stays unseen, so another peer's copy is taken
		r.metrics.dropped(ignored, 1)
		return
	}
	judged := t.judge(in, s, data)
	if judged == nil {
		return
	}
	expires := r.config.Validators.Expiry(topic, judged.Message)
	_ = t.pace.Wait(r.ctx) // it fails only when the relay stops
	if !t.deliver(from, s, &messages.Publish{PubsubTopic: topic, Message: modernized(judged.Message), Origin: messages.Origin_ORIGIN_RELAY, Peer: from.peer.String()}) {
		return
	}

	m := newMessage(id, topic, data, expires)
	m.knownTo = []*link{from}
	var spreads bool
	r.locked(func() {
		if r.isSecondEncoding(m, judged.ID) {
			return
		}
		from.conduct.delivered(topic)
		m.twinOn = r.seen.add(id, topic, m.came)
		if spreads = m.twinOn == ""; spreads {
			r.recent.add(m)
		}
		for _, l := range r.links {
			if l.isEager(m.came) || m.twinOn != "" { // the router would take a twin for a repeat
				l.offer(m)
			}
		}
	})
	if spreads {
		r.router.spread(m)
	}
}

// modernized leaves m as it is, since a validator may still be reading it.
func modernized(m *messages.WakuMessage) *messages.WakuMessage {
	if len(m.ProtoReflect().GetUnknown()) == 0 {
		return m
	}
	m = proto.CloneOf(m)
	wire.Modernize(m)
	return m
}

// turnAway leaves a message with its peer, since the node is stopping.
func (t *intake) turnAway(from *link) {
	t.relay.locked(func() { from.turnedAway = true })
	t.relay.metrics.dropped(shutDown, 1)
}

// deliver holds up all peers while the node is busy, and they keep what they have for us. It holds
// up one alone while that has too much in progress. It reports false for a message that is to stay
// unseen: if the node is stopping, the peer had better keep it, and if the peer is over its quota,
// another's copy is welcome. That is no fault of the peer's, which may carry a whole network's traffic.
func (t *intake) deliver(from *link, s sighting, request *messages.Publish) bool {
	r := t.relay
	r.locked(func() { request.Address, request.Exempt = from.address, from.named || from.dialled })
	for refusal := r.config.Receive(request); refusal != nil; refusal = r.config.Receive(request) {
		switch wait := time.Duration(refusal.RetryAfterSeconds) * time.Second; {
		case r.isStopping():
			t.turnAway(from)
			return false
		case wait > shareWait:
			r.metrics.dropped(overQuota, 1)
			return false
		case wait > 0:
			t.turn.Unlock()
			sleep(r.ctx, busyRetry)
			if t.turn.Lock(); t.isKnown(s) { // another peer's copy came meanwhile
				return false
			}
			continue
		case t.busySince.IsZero():
			t.busySince = time.Now()
		case time.Since(t.busySince) > busyFor:
			r.metrics.dropped(nodeBusy, 1)
			return true
		}
		sleep(r.ctx, busyRetry)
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
				return len(id) != len(messageID{}) || t.relay.isKnown(sighting{messageID([]byte(id)), have.GetTopicID()})
			})
		}
		from.takeMeshControl(control, time.Now())
		if !from.isBelow(gossipThreshold) {
			from.takeRequests(control.GetIwant(), time.Now())
		}
	})
	for _, frame := range controlFrames(control, goFrameLimit) {
		t.tell(from, frame)
	}
	return true
}
