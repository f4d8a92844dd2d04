package peers

import (
	"context"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/actors/internal/roster"
	"github.com/wakurouter/wakurouter/actors/internal/supervise"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/subscriptions"
)

// handle serves one of the peer's requests, and moves its pushes to the link on which that came.
func (s *Session) handle(ctx actor.Context, request *pb.PeerRequest) error {
	s.checkLink()
	s.obeyVerdict(ctx)
	link := s.Links.borrow(request.Link)
	if link == nil {
		return messages.Failf(messages.Code_CODE_UNAVAILABLE, "the request has timed out")
	}
	switch body := request.Body.(type) {
	case *pb.PeerRequest_Subscribe:
		s.attach(link)
		return s.subscribe(ctx, body.Subscribe)
	case *pb.PeerRequest_Unsubscribe:
		s.attach(link)
		return s.unsubscribe(body.Unsubscribe)
	case *pb.PeerRequest_Ping_:
		if len(s.Peer.Subscriptions()) == 0 {
			return errNoSubscription()
		}
		s.attach(link)
	case *pb.PeerRequest_Resume_:
		s.offer(link)
	case *pb.PeerRequest_Leave_:
		s.end(ctx, "left")
	}
	return nil
}

// answer has a change saved first. Otherwise a crash could bring the subscription back
// without it, and its pings would still succeed.
func (s *Session) answer(ctx actor.Context, request *pb.PeerRequest, err error) {
	saved := roster.Lasts(request.GetSubscribe().GetDialect()) || roster.Lasts(request.GetUnsubscribe().GetDialect())
	if err == nil && saved && s.Scribe != nil {
		ctx.RequestWithCustomSender(s.Scribe, &pb.Save{Peer: s.Peer.ID()}, ctx.Sender())
		return
	}
	s.Messenger.Respond(ctx.Sender(), &messages.Accepted{}, err)
}

func (s *Session) subscribe(ctx actor.Context, request *messages.Subscribe) error {
	if err := s.Allow(s.Peer.ID(), request); err != nil {
		return err
	}
	record := s.Peer.Find(request.Dialect, request.Id)
	if record == nil {
		if len(s.Peer.Subscriptions()) == 0 {
			s.Observer.Session(messages.Event_KIND_SESSION_STARTED, s.Peer.ID(), "")
		}
		record = s.Peer.Add(request.Dialect, request.Id)
		s.spawn(ctx, record)
	}
	return s.ask(record, request)
}

// unsubscribe goes to every subscription of the dialect if it gives no id. In
// filter beta1 an unknown id counts as none, since nwaku and go-waku send a fresh one.
func (s *Session) unsubscribe(request *messages.Unsubscribe) error {
	if err := request.Validate(); err != nil {
		return err
	}
	if len(request.ContentTopics) > s.MaxTopics && request.PubsubTopic != messages.MailTopic {
		return messages.Failf(messages.Code_CODE_UNAVAILABLE, "too many topics: a request may name at most %d", s.MaxTopics)
	}
	if record := s.Peer.Find(request.Dialect, request.Id); record != nil {
		return s.ask(record, request)
	}
	outcome := errNoSubscription()
	if request.Id != "" && request.Dialect != messages.Dialect_DIALECT_LEGACY_FILTER {
		return outcome
	}
	under := subscriptions.Under(request.PubsubTopic, request.ContentTopics)
	for _, record := range s.Peer.Subscriptions() {
		if record.Dialect() != request.Dialect || len(record.CriteriaWhere(under)) == 0 {
			continue
		}
		if outcome = s.ask(record, request); outcome != nil {
			break
		}
	}
	return outcome
}

// vetRestored applies this run's rules to subscriptions that the last one took.
func (s *Session) vetRestored(ctx actor.Context) {
	if !s.Peer.Restored() {
		return
	}
	for _, record := range s.Peer.Subscriptions() {
		for _, request := range record.Requests() {
			if s.Allow(s.Peer.ID(), request) != nil {
				s.end(ctx, "forbidden")
				return
			}
		}
	}
	s.Peer.SetRestored(false)
	s.Observer.Session(messages.Event_KIND_SESSION_STARTED, s.Peer.ID(), "restored")
}

// ask waits for a subscription's answer, which holds up no other peer.
func (s *Session) ask(record *roster.Subscription, request proto.Message) error {
	_, err := messages.Await(context.Background(), func(done supervise.Answer) {
		s.Messenger.Request(s.Lifetime, s.children[record], request, done)
	})
	return err
}
