package actors

import (
	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/subscriptions"
)

// fanout owns the index for its part of the content topics. It puts each
// message in the outbox of every peer that wants it, and never waits for one.
type fanout struct {
	*Tree
	part    int
	index   *subscriptions.Index[*subscriptionRecord]
	matched []*subscriptionRecord
}

func (t *Tree) partOf(contentTopic string) int { return store.ShardOf(contentTopic, len(t.fanouts)) }

func (t *Tree) fanoutOf(contentTopic string) *actor.PID {
	return t.fanouts[t.partOf(contentTopic)].Load()
}

// owns reports whether a part indexes a criterion. All index those for any content topic.
func (t *Tree) owns(part int, criterion subscriptions.Criterion) bool {
	return criterion.ContentTopic == "" || t.partOf(criterion.ContentTopic) == part
}

// start rebuilds the index before the first message, so that none misses a subscriber.
func (f *fanout) start(actor.Context) {
	f.index = subscriptions.NewIndex[*subscriptionRecord]()
	for _, record := range f.roster.allSubscriptions() {
		for _, criterion := range record.allCriteria() {
			if f.owns(f.part, criterion) {
				f.index.Add(criterion, record.number, record)
			}
		}
	}
}

func (f *fanout) receive(ctx actor.Context, message proto.Message) {
	switch m := message.(type) {
	case *pb.Routed:
		if m.Push {
			f.push(m)
		}
		if m.Outcome.NotStored == "" {
			ctx.Forward(f.archive.Load())
		} else {
			f.respond(ctx.Sender(), m.Outcome, nil)
		}
	case *pb.Index:
		f.update(m)
	}
}

func (f *fanout) push(routed *pb.Routed) {
	entry := routed.Entry
	f.matched = f.index.Match(f.matched[:0], entry.PubsubTopic, entry.Message.ContentTopic)
	defer clear(f.matched)
	if len(f.matched) == 0 {
		return
	}
	parcel := f.budget.newParcel(entry)
	defer parcel.release()
	for _, record := range f.matched {
		if record.peer.id == routed.ExceptPeer || !record.admits(entry) {
			continue
		}
		parcel.encodeOnce(record.dialect, f.config.Encode)
		if f.budget.exceeded() {
			f.shed()
		}
		switch record.peer.outbox.put(parcel, record) {
		case needsWaking:
			f.wake(record.peer)
		case refusedAway:
			f.observer.dropped(record.peer.id, "peer_queue_full", 1)
		case overflowed:
			f.cutOff(record.peer, messages.CloseSlowConsumer, 1)
		case queued, refusedClosed:
		}
	}
}

func (f *fanout) update(change *pb.Index) {
	for _, c := range change.Remove {
		f.index.Remove(subscriptions.Criterion{PubsubTopic: c.PubsubTopic, ContentTopic: c.ContentTopic}, change.Subscription)
	}
	if record := f.roster.subscription(change.Subscription); record != nil {
		for _, c := range change.Add {
			f.index.Add(subscriptions.Criterion{PubsubTopic: c.PubsubTopic, ContentTopic: c.ContentTopic}, record.number, record)
		}
	}
}

// dropped lets the publisher's retry be pushed.
func (f *fanout) dropped(message proto.Message) {
	if routed, is := message.(*pb.Routed); is && routed.Push {
		f.send(f.router.Load(), &pb.Forget{Hash: routed.Entry.Hash})
	}
}
