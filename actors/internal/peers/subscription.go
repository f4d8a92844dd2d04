package peers

import (
	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/actors/internal/roster"
	"github.com/wakurouter/wakurouter/actors/internal/supervise"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/subscriptions"
)

// SubscriptionKind is restarted, and keeps all its state in its record.
var SubscriptionKind = &supervise.Kind{Name: "subscription", Parent: "session", OnCrash: actor.RestartDirective, Pooled: true}

// Subscription owns one set of criteria. It tells the index of a change before it
// answers, so a message published after the answer is pushed.
type Subscription struct {
	Messenger *supervise.Messenger
	Index     roster.Index
	Record    *roster.Subscription
	// Settled returns a receive time before that of any message which is yet to be pushed.
	Settled func() int64
	// Served are the node's pubsub topics.
	Served []string
	// MaxPeerCriteria bounds the criteria of its peer, and MaxCriteria those of all.
	MaxPeerCriteria, MaxCriteria int64
}

// Start implements supervise.Behaviour.
func (*Subscription) Start(actor.Context) {}

// Receive implements supervise.Behaviour.
func (s *Subscription) Receive(ctx actor.Context, message proto.Message) {
	switch m := message.(type) {
	case *messages.Subscribe:
		s.Messenger.Respond(ctx.Sender(), &messages.Accepted{}, s.subscribe(m))
	case *messages.Unsubscribe:
		s.Messenger.Respond(ctx.Sender(), &messages.Accepted{}, s.unsubscribe(m))
	}
}

func (s *Subscription) subscribe(request *messages.Subscribe) error {
	wanted := subscriptions.CriteriaOf(request.PubsubTopic, request.ContentTopics)
	add, now := map[subscriptions.Criterion]int64{}, s.Settled()
	if request.Since > 0 {
		now = min(now, request.Since)
	}
	for _, criterion := range s.Record.Lacking(wanted) {
		add[criterion] = now
	}
	var remove []subscriptions.Criterion
	if request.Replace {
		remove = s.Record.Criteria().Without(wanted)
	}
	if err := s.checkRoom(int64(len(add) - len(remove))); err != nil {
		return err
	}
	if len(request.Bloom) > 0 || request.Replace {
		s.Record.SetBloom(request.Bloom)
	}
	s.Record.Change(s.Index, add, remove)
	return nil
}

func (s *Subscription) checkRoom(growth int64) error {
	perPeer := s.MaxPeerCriteria
	if s.Record.Dialect() == messages.Dialect_DIALECT_MAIL {
		perPeer = max(perPeer, messages.MaxMailTopics)
	}
	switch byPeer, byAll := s.Record.Held(); {
	case growth <= 0:
	case byPeer+growth > perPeer:
		return messages.Failf(messages.Code_CODE_UNAVAILABLE, "too many topics: a peer may subscribe to at most %d", perPeer)
	case byAll+growth > s.MaxCriteria:
		return messages.Failf(messages.Code_CODE_UNAVAILABLE, "the node is full: it holds at most %d criteria", s.MaxCriteria)
	}
	return nil
}

func (s *Subscription) unsubscribe(request *messages.Unsubscribe) error {
	narrower, remove := s.Record.Criteria().Unsubscribing(request.PubsubTopic, request.ContentTopics, s.Served)
	if len(remove) == 0 {
		return errNoSubscription()
	}
	add := map[subscriptions.Criterion]int64{}
	for _, criterion := range narrower {
		add[criterion] = s.Record.WantedAfter(criterion.PubsubTopic, criterion.ContentTopic)
	}
	if err := s.checkRoom(int64(len(add) - len(remove))); err != nil {
		return err
	}
	s.Record.Change(s.Index, add, remove)
	return nil
}

// GiveUp implements supervise.Quitter.
func (s *Subscription) GiveUp(ctx actor.Context) {
	ctx.Send(ctx.Parent(), &pb.Dismiss{Reason: string(messages.CloseInternal)})
}
