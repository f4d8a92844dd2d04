// Package routing takes each message from its publisher to its subscribers' outboxes,
// and on to the archive. The router decides what happens to it, and a fan-out finds who wants it.
package routing

import (
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/actors/internal/supervise"
	"github.com/wakurouter/wakurouter/actors/internal/suspects"
	"github.com/wakurouter/wakurouter/messages"
)

// maxClockLead is how far ahead a sender's clock may be for its message to be
// stored. It is more than a clock without a time daemon drifts in weeks, the node's own
// included. One further ahead would hold the newest page until its time came.
const maxClockLead = 2 * time.Minute

// RouterKind is restarted, and has nothing to rebuild.
var RouterKind = &supervise.Kind{Name: "router", Parent: "node", OnCrash: actor.RestartDirective}

// Router is the one way in for messages. It takes a messages.Publish, and passes a
// pb.Routed to a fan-out.
type Router struct {
	Messenger *supervise.Messenger
	Fanouts   *Fanouts
	Suspects  *suspects.List
	Clock     *Clock
	Cluster   messages.Cluster
	// Allow refuses a pubsub topic that is not served, and what the embedding program objects to.
	Allow func(*messages.Publish) error
	// Relay is nil on a node without a gossip network.
	Relay func(*messages.Entry) (peers int, err error)
	// IsPast tells the timestamps that history no longer keeps. It is nil on a node without history.
	IsPast     func(unixNanos int64) bool
	Timestamps *Timestamps
	// SetBack is told when receive times have gone back, before any message is given one.
	SetBack func(by time.Duration)

	inHand *messages.Entry
}

// Start implements supervise.Behaviour.
func (*Router) Start(actor.Context) {}

// Receive implements supervise.Behaviour.
func (r *Router) Receive(ctx actor.Context, message proto.Message) {
	request, is := message.(*messages.Publish)
	if !is {
		return
	}
	r.followClock()
	routed, err := r.route(request)
	r.inHand = nil
	if err != nil {
		r.Messenger.Respond(ctx.Sender(), nil, err)
		return
	}
	ctx.RequestWithCustomSender(r.Fanouts.Of(request.Message.ContentTopic), routed, ctx.Sender())
}

// Interval implements supervise.Ticker.
func (*Router) Interval() time.Duration { return time.Second }

// Tick implements supervise.Ticker.
func (r *Router) Tick(actor.Context) {
	r.followClock()
	r.Timestamps.age()
}

func (r *Router) followClock() {
	if by := r.Clock.setBack(); by > 0 {
		r.SetBack(by)
	}
}

func (r *Router) route(request *messages.Publish) (*pb.Routed, error) {
	entry, err := r.accept(request)
	if err != nil {
		return nil, err
	}
	routed := &pb.Routed{Entry: entry, Origin: request.Origin, Peer: request.Peer, Missed: request.Missed, NotStored: r.whyNotStored(entry)}
	if leftOut := routed.NotStored; request.Origin != messages.Origin_ORIGIN_BACKFILL && r.IsPast != nil && leftOut != "ephemeral" {
		r.Timestamps.add(entry, leftOut != "")
	}
	startsHere := request.Origin == messages.Origin_ORIGIN_LOCAL || request.Origin == messages.Origin_ORIGIN_LIGHTPUSH
	if startsHere && r.Relay != nil {
		peers, err := r.Relay(entry)
		if err != nil {
			return nil, err
		}
		routed.RelayPeers = uint32(peers)
	}
	return routed, nil
}

// accept returns the entry for a message that the node may carry.
func (r *Router) accept(request *messages.Publish) (entry *messages.Entry, err error) {
	topic := request.GetPubsubTopic()
	if err := r.Cluster.Validate(topic, request.GetMessage()); err != nil {
		return nil, err
	}
	if topic == "" {
		if topic, err = r.Cluster.Autoshard(request.Message.ContentTopic); err != nil {
			return nil, err
		}
	}
	entry = messages.NewEntry(topic, request.Message, r.Clock.stamp())
	if request.Origin == messages.Origin_ORIGIN_BACKFILL && !request.Missed && request.FiledAt > 0 {
		entry.ReceivedAt = min(entry.ReceivedAt, request.FiledAt)
	}
	if r.Suspects.Strikes(entry) >= suspects.MaxStrikes {
		return nil, messages.Failf(messages.Code_CODE_INVALID_MESSAGE, "this message has crashed an actor %d times", suspects.MaxStrikes)
	}
	r.inHand = entry
	return entry, r.Allow(&messages.Publish{
		PubsubTopic: topic, Message: request.Message, Origin: request.Origin, Missed: request.Missed,
		Peer: request.Peer, Address: request.Address, Exempt: request.Exempt,
	})
}

func (r *Router) whyNotStored(entry *messages.Entry) string {
	switch {
	case r.IsPast == nil:
		return "store_off"
	case entry.Message.Ephemeral:
		return "ephemeral"
	case entry.Time() > entry.ReceivedAt+int64(maxClockLead):
		return "future_timestamp"
	case r.IsPast(entry.Time()):
		return "past_retention"
	}
	return ""
}

// Dropped implements supervise.Dropper.
func (r *Router) Dropped(proto.Message) {
	if r.inHand != nil {
		r.Suspects.Strike(r.inHand)
	}
}
