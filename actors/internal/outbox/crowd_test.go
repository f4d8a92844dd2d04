package outbox

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/wakurouter/wakurouter/messages"
)

// sleepers counts the wake-ups of all the outboxes that it owns.
type sleepers struct {
	nobody
	woken atomic.Int64
}

func (s *sleepers) Wake() { s.woken.Add(1) }

func TestAFewPeersAreWokenAtOnceAndTheRestOfACrowdOnceForABurst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		budget := NewBudget(Config{
			TotalBytes: 1 << 20, PeerBytes: 1 << 20, Lanes: 1, Observer: nobody{},
			Encode: func(messages.Dialect, *messages.Entry) []byte { return nil },
		})
		for range 2 { // the second crowd finds the first gone
			var owners sleepers
			feeds := make([]*Feed, 3*crowdSize)
			for i := range feeds {
				o := budget.Open(&owners)
				o.SetReachable(true)
				feeds[i] = o.NewFeed(1, messages.Dialect_DIALECT_FILTER, "")
			}
			for range 4 {
				parcel := budget.NewParcel(messages.NewEntry("", &messages.WakuMessage{}, 1), false)
				for _, feed := range feeds {
					feed.Put(parcel)
				}
				parcel.Release()
				if woken := owners.woken.Load(); woken != crowdSize {
					t.Fatalf("%d were woken during the burst", woken)
				}
				time.Sleep(crowdWait / 4)
			}
			if synctest.Wait(); owners.woken.Load() != int64(len(feeds)) {
				t.Fatalf("%d wake-ups for %d peers", owners.woken.Load(), len(feeds))
			}
		}
	})
}
