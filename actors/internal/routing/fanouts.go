package routing

import (
	"github.com/asynkron/protoactor-go/actor"

	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/actors/internal/supervise"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/subscriptions"
)

// Part is one fan-out's share of the content topics.
type Part struct{ Number, Of int }

// indexes reports whether the part has a criterion. All have those for any content topic.
func (p Part) indexes(criterion subscriptions.Criterion) bool {
	return criterion.ContentTopic == "" || store.ShardOf(criterion.ContentTopic, p.Of) == p.Number
}

func (p Part) among(criteria []subscriptions.Criterion) (own []*pb.Index_Criterion) {
	for _, c := range criteria {
		if p.indexes(c) {
			own = append(own, &pb.Index_Criterion{PubsubTopic: c.PubsubTopic, ContentTopic: c.ContentTopic})
		}
	}
	return own
}

// Fanouts is the addresses of the fan-outs, in the order of their parts. It is filled in before
// the router starts, and never changes.
type Fanouts struct {
	Messenger *supervise.Messenger
	PIDs      []*actor.PID
}

// Of returns the fan-out for a content topic.
func (f *Fanouts) Of(contentTopic string) *actor.PID {
	return f.PIDs[store.ShardOf(contentTopic, len(f.PIDs))]
}

// Reindex tells the fan-outs that it concerns of a change in a subscription's criteria.
// A message published afterwards finds the change ahead of it in their mailboxes.
func (f *Fanouts) Reindex(subscription uint64, add, remove []subscriptions.Criterion) {
	for number, pid := range f.PIDs {
		part := Part{number, len(f.PIDs)}
		change := &pb.Index{Subscription: subscription, Add: part.among(add), Remove: part.among(remove)}
		if len(change.Add)+len(change.Remove) > 0 {
			f.Messenger.Send(pid, change)
		}
	}
}

// Misfiled tells a message's fan-out, which then answers the publisher.
func (f *Fanouts) Misfiled(misfiled *pb.Misfiled, publisher *actor.PID) {
	f.Messenger.Forward(f.Of(misfiled.Routed.Entry.Message.ContentTopic), misfiled, publisher)
}
