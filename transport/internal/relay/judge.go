package relay

import (
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/validate"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

// maxRefused bounds the ids of messages of which no copy can pass.
const maxRefused = 1 << 15

// sighting is a message on one topic. The same bytes may fare differently on another.
type sighting struct {
	id    messageID
	topic string
}

// proof is a costly check that is under way. All peers that bring the message meanwhile queue it,
// and it runs in the first turn that any of them gets. So none waits in a flooder's queue.
type proof struct {
	run func()
	// done is closed once there is a verdict.
	done    chan struct{}
	verdict messages.Verdict
}

// isKnown reports whether a message has been taken, or refused for good. It needs the relay's lock.
func (r *Relay) isKnown(s sighting) bool { return r.seen.has(s.id, s.topic) || r.refused.Contains(s) }

func (t *intake) isKnown(s sighting) (known bool) {
	t.relay.locked(func() { known = t.relay.isKnown(s) })
	return known
}

// judge returns a message that is new and may pass. It counts any other but a repeat, and returns nil.
func (t *intake) judge(in *inbound, s sighting, data []byte) *messages.Candidate {
	r := t.relay
	decoded := decode(r.config.Cluster, s.topic, data)
	if decoded == nil {
		t.refuse(in, s, wire.NoNodeTakes(data))
		return nil
	}
	candidate, _ := r.config.Validators.Candidate(s.topic, decoded) // what decodes can be encoded
	verdict := t.check(in, candidate)
	if verdict.Outcome == messages.Accept && r.config.Validators.IsCostly(s.topic) {
		var reached bool
		if verdict, reached = t.prove(in, s, candidate); !reached {
			t.turnAway(in.link)
			return nil
		}
	}
	if t.isKnown(s) { // another peer's copy had the verdict while this one waited
		return nil
	}
	switch verdict.Outcome {
	case messages.Accept:
		return &candidate
	case messages.Reject:
		t.refuse(in, s, true)
	default: // it stays unseen, since a later copy may pass
		r.metrics.dropped(ignored, 1)
	}
	return nil
}

// refuse drops a message for good. Its peer is at fault only if no node would have taken it.
func (t *intake) refuse(in *inbound, s sighting, atFault bool) {
	t.relay.locked(func() {
		if t.relay.refused.Add(s, struct{}{}); atFault {
			in.punish(s.topic, time.Now())
		}
	})
	t.relay.metrics.dropped(invalid, 1)
}

// decode returns nil for an invalid message. Its bytes are passed on as they came,
// so they too must be within the limit, and such that nwaku does not hold them against us.
func decode(cluster messages.Cluster, topic string, data []byte) *messages.WakuMessage {
	decoded := &messages.WakuMessage{}
	if len(data) > cluster.MessageLimit() || !wire.SuitsNwaku(data) ||
		proto.Unmarshal(data, decoded) != nil || cluster.Validate(topic, decoded) != nil {
		return nil
	}
	return decoded
}

// prove gives up the turn while it waits, so that only this peer does. Its next message, and the
// ping behind it, stay unread meanwhile. No verdict is reached if the node stops first.
func (t *intake) prove(in *inbound, s sighting, candidate messages.Candidate) (_ messages.Verdict, reached bool) {
	validators, p := t.relay.config.Validators, t.proofs[s]
	if p == nil {
		p = &proof{done: make(chan struct{})}
		p.run = sync.OnceFunc(func() {
			p.verdict = validators.Prove(candidate)
			close(p.done)
		})
		t.proofs[s] = p
		defer delete(t.proofs, s)
	}
	t.turn.Unlock()
	defer t.turn.Lock()
	closed := make(chan struct{})
	validators.Submit(validate.Job{Sender: in.sender, Work: p.run, TurnAway: func() { close(closed) }})
	select {
	case <-p.done:
		return p.verdict, true
	case <-closed:
	case <-t.relay.ctx.Done():
	}
	return messages.Verdict{}, false
}
