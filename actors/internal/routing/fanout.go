package routing

import (
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/holes"
	"github.com/wakurouter/wakurouter/actors/internal/observe"
	"github.com/wakurouter/wakurouter/actors/internal/outbox"
	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/actors/internal/roster"
	"github.com/wakurouter/wakurouter/actors/internal/supervise"
	"github.com/wakurouter/wakurouter/actors/internal/suspects"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/subscriptions"
)

// FanoutKind is restarted, and rebuilds its index from the roster.
var FanoutKind = &supervise.Kind{Name: "fanout", Parent: "node", OnCrash: actor.RestartDirective}

// Fanout owns the index for its part of the content topics. It puts each new message in
// the outbox of every peer that wants it, never waits for one, and passes it to the archive.
type Fanout struct {
	Messenger *supervise.Messenger
	Observer  *observe.Observer
	Archive   *actor.PID
	Suspects  *suspects.List
	Budget    *outbox.Budget
	// Roster is only read.
	Roster *roster.Roster
	Part   Part
	Recent *Recent
	Holes  *holes.Record

	index   *subscriptions.Index[*roster.Subscription]
	matched []*roster.Subscription
}

// Start rebuilds the index before the first message, so that none misses a subscriber.
func (f *Fanout) Start(actor.Context) {
	f.index = subscriptions.NewIndex[*roster.Subscription]()
	for _, subscription := range f.Roster.Subscriptions() {
		for _, criterion := range subscription.CriteriaWhere(f.Part.indexes) {
			f.index.Add(criterion, subscription.Number(), subscription)
		}
	}
}

// Receive implements supervise.Behaviour.
func (f *Fanout) Receive(ctx actor.Context, message proto.Message) {
	switch m := message.(type) {
	case *pb.Routed:
		f.route(ctx, m)
	case *pb.Misfiled:
		f.misfiled(ctx, m)
	case *pb.Index:
		f.update(m)
	}
}

// route pushes a message unless it has before. A repeat still goes on to the
// archive, since it may be the retry of a failed write.
func (f *Fanout) route(ctx actor.Context, routed *pb.Routed) {
	onward := &pb.Routed{Entry: routed.Entry, Origin: routed.Origin, Peer: routed.Peer, Missed: routed.Missed, NotStored: routed.NotStored, RelayPeers: routed.RelayPeers}
	switch isBackfill := routed.Origin == messages.Origin_ORIGIN_BACKFILL; {
	case isBackfill && !routed.Missed:
	case f.Recent.isRepeat(f.Part.Number, routed.Entry):
		onward.Repeat = !isBackfill
	default:
		// Waku v1 envelopes are stored in no order that a gap could be read in.
		inHistory := routed.NotStored == "" && routed.Entry.PubsubTopic != messages.MailTopic
		f.Holes.Routed(routed.Entry, inHistory)
		pushed := f.toSubscribers(routed, inHistory, (*outbox.Feed).Put)
		if onward.Owed = pushed && inHistory; pushed || !isBackfill {
			f.Recent.add(f.Part.Number, routed.Entry) // only now, so that after a crash the retry is pushed
		}
	}
	f.Observer.Accepted(onward)
	if routed.NotStored != "" {
		f.Messenger.Respond(ctx.Sender(), onward.Outcome(), nil)
		return
	}
	ctx.RequestWithCustomSender(f.Archive, onward, ctx.Sender())
}

// misfiled answers the publisher last, since the message counts as settled from then on.
func (f *Fanout) misfiled(ctx actor.Context, m *pb.Misfiled) {
	f.toSubscribers(m.Routed, false, func(feed *outbox.Feed, parcel *outbox.Parcel) { feed.Misfiled(parcel, m.FiledAt) })
	if m.Failure != nil {
		f.Messenger.Respond(ctx.Sender(), nil, m.Failure)
	} else {
		f.Messenger.Respond(ctx.Sender(), m.Routed.Outcome(), nil)
	}
}

// toSubscribers gives one parcel to each that wants a message, and reports whether any does.
func (f *Fanout) toSubscribers(routed *pb.Routed, inHistory bool, give func(*outbox.Feed, *outbox.Parcel)) (some bool) {
	entry := routed.Entry
	f.matched = f.index.Match(f.matched[:0], entry.PubsubTopic, entry.Message.ContentTopic)
	defer clear(f.matched)
	if len(f.matched) == 0 {
		return false
	}
	parcel := f.Budget.NewParcel(entry, inHistory)
	defer parcel.Release()
	for _, subscription := range f.matched {
		if wants(subscription, routed) {
			give(subscription.Feed(), parcel)
			some = true
		}
	}
	return some
}

func wants(subscription *roster.Subscription, routed *pb.Routed) bool {
	switch entry := routed.Entry; routed.Origin {
	case messages.Origin_ORIGIN_MAIL:
		return subscription.Peer() != routed.Peer && subscription.Admits(entry)
	case messages.Origin_ORIGIN_BACKFILL:
		const cutOff = int64(time.Millisecond) // from a timestamp, by its sender
		return entry.Time() > subscription.WantedAfter(entry.PubsubTopic, entry.Message.ContentTopic)-cutOff
	default:
		return subscription.Admits(entry)
	}
}

func (f *Fanout) update(change *pb.Index) {
	for _, c := range change.Remove {
		f.index.Remove(subscriptions.Criterion{PubsubTopic: c.PubsubTopic, ContentTopic: c.ContentTopic}, change.Subscription)
	}
	if subscription := f.Roster.Subscription(change.Subscription); subscription != nil {
		for _, c := range change.Add {
			f.index.Add(subscriptions.Criterion{PubsubTopic: c.PubsubTopic, ContentTopic: c.ContentTopic}, change.Subscription, subscription)
		}
	}
}

// Dropped implements supervise.Dropper.
func (f *Fanout) Dropped(message proto.Message) { f.Suspects.Blame(message) }
