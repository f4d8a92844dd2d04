package actors

import (
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/messages"
)

// maxClockLead is how far ahead a sender's clock may be for its message to be
// stored. One further ahead would hold the newest page until its time came.
const maxClockLead = 20 * time.Second

// router is the one way in for messages. It decides what happens to each.
type router struct {
	*Tree
	inHand *messages.Entry
}

func (*router) start(actor.Context) {}

func (r *router) receive(ctx actor.Context, message proto.Message) {
	request, is := message.(*messages.Publish)
	if !is {
		return
	}
	routed, err := r.route(request)
	r.inHand = nil
	if err != nil {
		r.respond(ctx.Sender(), nil, err)
		return
	}
	ctx.RequestWithCustomSender(r.fanoutOf(request.Message.ContentTopic), routed, ctx.Sender())
}

func (r *router) route(request *messages.Publish) (*pb.Routed, error) {
	entry, err := r.accept(request)
	if err != nil {
		return nil, err
	}
	routed := &pb.Routed{Entry: entry, Origin: request.Origin, Peer: request.Peer, NotStored: r.whyNotStored(entry)}
	startsHere := request.Origin == messages.Origin_ORIGIN_LOCAL || request.Origin == messages.Origin_ORIGIN_LIGHTPUSH
	if startsHere && r.config.Relay != nil {
		peers, err := r.config.Relay(entry)
		if err != nil {
			return nil, err
		}
		routed.RelayPeers = uint32(peers)
	}
	return routed, nil
}

// outcomeOf is the publisher's answer, once nothing is left to do for the message.
func outcomeOf(routed *pb.Routed) *messages.Published {
	return &messages.Published{
		Hash: routed.Entry.Hash, PubsubTopic: routed.Entry.PubsubTopic,
		Repeat: routed.Repeat, NotStored: routed.NotStored, RelayPeers: routed.RelayPeers,
	}
}

// accept returns the entry for a message that the node may carry.
func (r *router) accept(request *messages.Publish) (*messages.Entry, error) {
	if err := r.config.Cluster.Validate(request.GetPubsubTopic(), request.GetMessage()); err != nil {
		return nil, err
	}
	topic, err := r.pubsubTopicOf(request)
	if err != nil {
		return nil, err
	}
	// Receive times never repeat, so they order history and tell lookalikes apart.
	r.lastReceived = max(time.Now().UnixMicro(), r.lastReceived+1)
	entry := messages.NewEntry(topic, request.Message, r.lastReceived*1000)
	if r.suspects.strikes(entry) >= maxStrikes {
		return nil, messages.Failf(messages.Code_CODE_INVALID_MESSAGE, "this message has crashed an actor %d times", maxStrikes)
	}
	r.inHand = entry
	if hook := r.config.Hooks.Publish; hook != nil {
		err = forbidden(hook(&messages.Publish{PubsubTopic: topic, Message: request.Message, Origin: request.Origin, Peer: request.Peer}))
	}
	return entry, err
}

func (r *router) pubsubTopicOf(request *messages.Publish) (topic string, err error) {
	topic = request.PubsubTopic
	if topic == messages.MailTopic && request.Origin == messages.Origin_ORIGIN_MAIL {
		return topic, nil
	}
	if topic == "" {
		if topic, err = r.config.Cluster.Autoshard(request.Message.ContentTopic); err != nil {
			return "", err
		}
	}
	return topic, r.checkServed(topic)
}

func (r *router) whyNotStored(entry *messages.Entry) string {
	age := time.Duration(entry.ReceivedAt - entry.Time())
	switch {
	case r.config.Store == nil:
		return "store_off"
	case entry.Message.Ephemeral:
		return "ephemeral"
	case age < -maxClockLead:
		return "future_timestamp"
	case r.config.Retention.Age > 0 && age > r.config.Retention.Age:
		return "past_retention"
	}
	return ""
}

func (r *router) dropped(proto.Message) {
	if r.inHand != nil {
		r.suspects.strike(r.inHand)
	}
}
