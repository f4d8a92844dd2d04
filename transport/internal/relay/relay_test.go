package relay

import (
	"testing"

	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/wakurouter/wakurouter/messages"
)

func TestThePublishQueueIsBoundedInCountAndBytes(t *testing.T) {
	large := make([]byte, 128<<10)
	for name, c := range map[string]struct {
		message *messages.WakuMessage
		fit     int
	}{
		"small":         {&messages.WakuMessage{Payload: []byte("x")}, 8192},
		"large payload": {&messages.WakuMessage{Payload: large}, 255},
		"large proof":   {&messages.WakuMessage{Payload: []byte("x"), RateLimitProof: large}, 255},
	} {
		r := &Relay{topics: map[string]*topic{"t": {}}, queue: make(chan *messages.Entry, queueLength), tracer: newTracer(nil, nil)}
		r.topics["t"].peers.Store(1)
		var err error
		for err == nil {
			_, err = r.Forward(&messages.Entry{PubsubTopic: "t", Message: c.message})
		}
		counted := testutil.ToFloat64(r.tracer.drops.WithLabelValues("publish_queue_full"))
		if len(r.queue) != c.fit || messages.AsFailure(err).Code != messages.Code_CODE_UNAVAILABLE || counted != 1 {
			t.Errorf("%s: %d were queued, then %v, counted %v times", name, len(r.queue), err, counted)
		}
	}
}
