package actors

import (
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"github.com/hashicorp/golang-lru/v2/simplelru"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/messages"
)

const (
	// A message is a repeat if it is among the last maxSeen, and came within seenFor.
	maxSeen = 1 << 17
	seenFor = 10 * time.Minute
	// maxClockLead is how far ahead a sender's clock may be for its message to
	// be stored. One further ahead would hold the newest page until its time came.
	maxClockLead = 20 * time.Second
)

// router is the one way in for messages. It decides what happens to each.
type router struct {
	*Tree
	*routerMemory
	inHand *messages.Entry
}

// routerMemory is kept by the node, so that a restart repeats no push.
type routerMemory struct {
	seenAt       *simplelru.LRU[messages.Hash, int64]
	lastReceived int64
}

func newRouterMemory() *routerMemory {
	seenAt, _ := simplelru.NewLRU[messages.Hash, int64](maxSeen, nil) // fails only for a size under one
	return &routerMemory{seenAt: seenAt}
}

func (*router) start(actor.Context) {}

func (r *router) receive(ctx actor.Context, message proto.Message) {
	switch m := message.(type) {
	case *messages.Publish:
		routed, err := r.route(m)
		r.inHand = nil
		if err != nil {
			r.respond(ctx.Sender(), nil, err)
			return
		}
		// A repeat takes the same path, so that its answer too means "pushed and stored".
		ctx.RequestWithCustomSender(r.fanoutOf(routed.Entry.Message.ContentTopic), routed, ctx.Sender())
	case *pb.Forget:
		r.seenAt.Remove(messages.Hash(m.Hash))
	}
}

func (r *router) route(request *messages.Publish) (*pb.Routed, error) {
	entry, err := r.accept(request)
	if err != nil {
		return nil, err
	}
	outcome := &messages.Published{Hash: entry.Hash, PubsubTopic: entry.PubsubTopic, NotStored: r.whyNotStored(entry)}
	routed := &pb.Routed{Entry: entry, Outcome: outcome}
	switch request.Origin {
	case messages.Origin_ORIGIN_BACKFILL:
		r.observer.accepted(request.Origin, outcome)
		return routed, nil
	case messages.Origin_ORIGIN_MAIL:
		routed.ExceptPeer = request.Peer
	case messages.Origin_ORIGIN_RELAY:
	default:
		if r.config.Relay != nil {
			peers, err := r.config.Relay(entry)
			if err != nil {
				return nil, err
			}
			outcome.RelayPeers = uint32(peers)
		}
	}
	routed.Push = r.isNew(entry)
	outcome.Repeat = !routed.Push
	r.observer.accepted(request.Origin, outcome)
	return routed, nil
}

// accept returns the entry for a message that the node may carry.
func (r *router) accept(request *messages.Publish) (*messages.Entry, error) {
	if err := request.Message.Validate(request.PubsubTopic); err != nil {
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

func (r *router) isNew(entry *messages.Entry) bool {
	hash := messages.Hash(entry.Hash)
	if at, seen := r.seenAt.Peek(hash); seen && entry.ReceivedAt-at < int64(seenFor) {
		return false
	}
	r.seenAt.Add(hash, entry.ReceivedAt)
	return true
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
