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
// new message in the outbox of every peer that wants it, and never waits for one.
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
		f.route(ctx, m)
	case *pb.Index:
		f.update(m)
	}
}

// route pushes a message unless it has before. A repeat still goes on to the
// archive, since it may be the retry of a failed write.
func (f *fanout) route(ctx actor.Context, routed *pb.Routed) {
	switch pushed := f.pushed[f.part]; {
	case routed.Origin == messages.Origin_ORIGIN_BACKFILL:
	case pushed.has(routed.Entry):
		routed = &pb.Routed{Entry: routed.Entry, Repeat: true, NotStored: routed.NotStored, RelayPeers: routed.RelayPeers}
	default:
		f.push(routed)
		pushed.add(routed.Entry) // only now, so that after a crash the retry is pushed
	}
	f.observer.accepted(routed)
	if routed.NotStored != "" {
		f.respond(ctx.Sender(), outcomeOf(routed), nil)
		return
	}
	ctx.RequestWithCustomSender(f.archive.Load(), routed, ctx.Sender())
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
		isEcho := routed.Origin == messages.Origin_ORIGIN_MAIL && record.peer.id == routed.Peer
		if isEcho || !record.admits(entry) {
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
