package routing

import (
	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"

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
	// Recent is this fan-out's alone.
	Recent *Recent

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
	case *pb.Index:
		f.update(m)
	}
}

// route pushes a message unless it has before. A repeat still goes on to the
// archive, since it may be the retry of a failed write.
func (f *Fanout) route(ctx actor.Context, routed *pb.Routed) {
	switch {
	case routed.Origin == messages.Origin_ORIGIN_BACKFILL:
	case f.Recent.has(routed.Entry):
		routed = &pb.Routed{Entry: routed.Entry, Repeat: true, NotStored: routed.NotStored, RelayPeers: routed.RelayPeers}
	default:
		f.push(routed)
		f.Recent.add(routed.Entry) // only now, so that after a crash the retry is pushed
	}
	f.Observer.Accepted(routed)
	if routed.NotStored != "" {
		f.Messenger.Respond(ctx.Sender(), routed.Outcome(), nil)
		return
	}
	ctx.RequestWithCustomSender(f.Archive, routed, ctx.Sender())
}

func (f *Fanout) push(routed *pb.Routed) {
	entry := routed.Entry
	f.matched = f.index.Match(f.matched[:0], entry.PubsubTopic, entry.Message.ContentTopic)
	defer clear(f.matched)
	if len(f.matched) == 0 {
		return
	}
	parcel := f.Budget.NewParcel(entry)
	defer parcel.Release()
	for _, subscription := range f.matched {
		isEcho := routed.Origin == messages.Origin_ORIGIN_MAIL && subscription.Peer() == routed.Peer
		if !isEcho && subscription.Admits(entry) {
			subscription.Feed().Put(parcel)
		}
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
