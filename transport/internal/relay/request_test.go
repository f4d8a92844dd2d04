package relay

import (
	"io"
	"testing"
	"time"

	pubsubpb "github.com/libp2p/go-libp2p-pubsub/pb"
	"github.com/libp2p/go-libp2p/core/peer"
)

// On a slow link, gossip and the request take longer than the router remembers a message.
func TestALateRequestIsAnsweredOrCounted(t *testing.T) {
	for name, c := range map[string]struct {
		first, asks, owed, forgotten int
	}{
		"a few":                  {first: 1, asks: 3, owed: 3},
		"one that is not recent": {first: 0, asks: 3, owed: 2, forgotten: 1},
		"all that nwaku may ask": {first: 1, asks: askBudget, owed: 49},
	} {
		t.Run(name, func(t *testing.T) {
			r, came := newRelay(Config{}), time.Now().Add(-20*time.Second)
			var ids []string
			for i := range 50 {
				m := &message{id: messageID{byte(i)}, topic: testTopic, came: came}
				ids = append(ids, string(m.id[:]))
				if r.seen.add(m.id, m.topic, came); i > 0 {
					r.recent.add(m)
				}
			}
			from := awayOn(r, testTopic, false)
			reader, writer := io.Pipe()
			_ = reader.Close() // the router has forgotten them all
			r.router = &router{seats: map[peer.ID]*seat{from.peer: {toRouter: writer}}}
			want := &pubsubpb.ControlIWant{MessageIDs: ids[c.first:][:c.asks]}
			r.intake.takeControl(from, encode(&pubsubpb.ControlMessage{Iwant: []*pubsubpb.ControlIWant{want}}))
			if from.backlog.unsent() != c.owed || counted(r, forgotten) != c.forgotten {
				t.Errorf("%d are owed and %d counted, want %d and %d", from.backlog.unsent(), counted(r, forgotten), c.owed, c.forgotten)
			}
		})
	}
}
