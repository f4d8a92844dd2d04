//go:build unix

package actors

import (
	"context"
	"fmt"
	"path/filepath"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/actors/internal/peers"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

// BenchmarkAbsent has 100,000 subscribers leave, miss messages, and outlive a restart.
func BenchmarkAbsent(b *testing.B) {
	const crowd = 100_000
	for _, groupSize := range []int{crowd, 1} {
		b.Run(fmt.Sprintf("group=%d", groupSize), func(b *testing.B) {
			topicOf := func(peer int) string { return fmt.Sprintf("/app/1/group-%08d/proto", peer/groupSize) }
			config := Config{Store: &sinkStore{}, SubscriptionsFile: filepath.Join(b.TempDir(), "subscriptions"), Limits: Limits{FilterTTL: time.Hour}}
			f, before := start(b, config), liveHeap()
			for peer := range crowd {
				link := newTestLink(fmt.Sprintf("16Uiu2HAm%044d", peer))
				if err := f.trySubscribe(link, topicOf(peer)); err != nil {
					b.Fatal(err)
				}
				link.hangUp(nil)
			}
			eventually(b, "the sessions to go", func() bool { return f.row(peers.SessionKind).Count == 0 })
			for peer := 0; peer < crowd; peer += groupSize {
				f.publish(topicOf(peer), numbered(min(groupSize, 100), 1024)...)
			}
			perPeer := float64(liveHeap()-before) / crowd
			if err := f.Stop(b.Context()); err != nil {
				b.Fatal(err)
			}

			for b.Loop() { // until a message has been through the rebuilt index, and a subscribe through the new file
				f = start(b, config)
				f.publish(topicOf(0), "x")
				f.subscribe("newcomer", "another topic")
				b.StopTimer()
				if err := f.Stop(b.Context()); err != nil || f.Status().Subscribers < crowd {
					b.Fatalf("%d subscribers were restored: %v", f.Status().Subscribers, err)
				}
				b.StartTimer()
			}
			b.ReportMetric(perPeer, "B/peer")
		})
	}
}

// sinkStore keeps nothing, so that the heap is the tree's alone, and says that it has a message from long ago.
type sinkStore struct{ emptyStore }

func (s *sinkStore) Shards() []store.Shard { return []store.Shard{s} }

func (*sinkStore) Append(_ context.Context, entries []*messages.Entry) (int, error) {
	return len(entries), nil
}

func (*sinkStore) Scan(_ context.Context, scan store.Scan) ([]store.Match, error) {
	if scan.Start > 0 {
		return nil, nil
	}
	return []store.Match{{Key: store.Key{Time: 1}}}, nil
}
