package relay

import (
	"slices"
	"time"

	pubsubpb "github.com/libp2p/go-libp2p-pubsub/pb"
)

// askBudget is how many messages nim-libp2p asks one peer for in a second, however
// many it lacks. A peer that asks for that many is sent everything for eagerFor.
const askBudget, eagerFor = 10, time.Minute

// takeRequests answers or counts what a peer asks for too late for the router, which
// would say nothing. It leaves the router the other ids, and needs the relay's lock.
func (l *link) takeRequests(wants []*pubsubpb.ControlIWant, now time.Time) {
	oldest := now
	for _, want := range wants {
		l.asked += len(want.GetMessageIDs())
		want.MessageIDs = slices.DeleteFunc(want.MessageIDs, func(text string) (settled bool) {
			if len(text) != len(messageID{}) {
				return true
			}
			id := messageID([]byte(text))
			m := l.relay.recent.byID[id]
			if m == nil {
				if _, had := l.relay.seen.firstTopic(id); had {
					l.relay.metrics.dropped(forgotten, 1)
				}
				return true
			}
			if now.Sub(m.came) < gossipedFor {
				return false
			}
			if l.offer(m); m.came.Before(oldest) {
				oldest = m.came
			}
			return true
		})
	}
	if l.asked >= askBudget && !now.Before(l.eagerUntil) {
		l.eagerUntil = now.Add(eagerFor)
		l.offerSince(oldest.Add(-gossipedFor))
	}
}
