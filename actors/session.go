package actors

import (
	"context"
	"math"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/subscriptions"
)

// session serves one peer: it owns the peer's link and outbox, and supervises
// its subscriptions. This file has its requests; delivery.go has its pushes.
type session struct {
	*Tree
	peer     *peerRecord
	children map[*subscriptionRecord]*actor.PID
	requests uint64
}

func (s *session) start(ctx actor.Context) {
	s.peer.session.Store(ctx.Self())
	if s.children == nil {
		s.children = map[*subscriptionRecord]*actor.PID{}
	}
	for _, record := range s.peer.subscriptions {
		if s.children[record] == nil {
			s.spawnSubscription(ctx, record)
		}
	}
	s.checkLink()
	s.checkTTL(ctx)
	s.tidy(ctx)
	s.flush(ctx)
}

func (s *session) receive(ctx actor.Context, message proto.Message) {
	switch m := message.(type) {
	case *pb.Wake:
		s.flush(ctx)
	case *pb.PeerRequest:
		err := s.handle(ctx, m)
		s.requests++
		s.tidy(ctx)
		s.respond(ctx.Sender(), &messages.Accepted{}, err)
		s.flush(ctx)
	case *pb.LinkLost:
		s.linkLost(m)
	case *pb.Expire:
		s.checkTTL(ctx)
	case *pb.Dismiss:
		s.dismiss(ctx, messages.CloseReason(m.Reason))
	}
}

func (s *session) handle(ctx actor.Context, request *pb.PeerRequest) error {
	s.obeyCutOff(ctx)
	link := s.roster.borrow(request.Link)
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
	case *pb.PeerRequest_Resume_:
		if s.checkLink(); s.peer.link() == nil {
			s.attach(link)
		}
	case *pb.PeerRequest_Leave_:
		s.end(ctx, "left")
	default:
		if len(s.peer.subscriptions) == 0 {
			return errNoSubscription()
		}
		s.attach(link)
	}
	return nil
}

func (s *session) subscribe(ctx actor.Context, request *messages.Subscribe) error {
	if err := s.allow(request); err != nil {
		return err
	}
	key := subscriptionKey{request.Dialect, request.Id}
	record := s.peer.subscriptions[key]
	if record == nil {
		if len(s.peer.subscriptions) == 0 {
			s.observer.session(messages.Event_KIND_SESSION_STARTED, s.peer.id, "")
		}
		record = &subscriptionRecord{subscriptionKey: key, number: s.roster.numbers.Add(1), peer: s.peer}
		s.peer.subscriptions[key] = record
		s.roster.addSubscription(record)
		s.spawnSubscription(ctx, record)
	}
	return s.ask(record, request)
}

func (s *session) allow(request *messages.Subscribe) error {
	if err := request.Validate(); err != nil {
		return err
	}
	if request.Dialect < 0 || request.Dialect >= dialects {
		return messages.Failf(messages.Code_CODE_BAD_REQUEST, "dialect %d is unknown", request.Dialect)
	}
	forMail := request.PubsubTopic == messages.MailTopic &&
		(request.Dialect == messages.Dialect_DIALECT_MAIL || request.Dialect == messages.Dialect_DIALECT_LOCAL)
	if request.PubsubTopic != "" && !forMail {
		if err := s.checkServed(request.PubsubTopic); err != nil {
			return err
		}
	}
	if hook := s.config.Hooks.Subscribe; hook != nil {
		return forbidden(hook(s.peer.id, request))
	}
	return nil
}

// unsubscribe goes to every subscription of the dialect if it gives no id. In
// filter beta1 an unknown id counts as none, since nwaku and go-waku send a fresh one.
func (s *session) unsubscribe(request *messages.Unsubscribe) error {
	if err := request.Validate(); err != nil {
		return err
	}
	if record := s.peer.subscriptions[subscriptionKey{request.Dialect, request.Id}]; record != nil {
		return s.ask(record, request)
	}
	outcome := errNoSubscription()
	if request.Id != "" && request.Dialect != messages.Dialect_DIALECT_LEGACY_FILTER {
		return outcome
	}
	under := subscriptions.Under(request.PubsubTopic, request.ContentTopics)
	for key, record := range s.peer.subscriptions {
		if key.dialect == request.Dialect && len(record.criteriaWhere(under)) > 0 && s.ask(record, request) == nil {
			outcome = nil
		}
	}
	return outcome
}

// ask waits for a subscription's answer, which holds up no other peer.
func (s *session) ask(record *subscriptionRecord, request proto.Message) error {
	_, err := await(context.Background(), func(done answer) { s.request(s.context(), s.children[record], request, done) })
	return err
}

func (s *session) spawnSubscription(ctx actor.Context, record *subscriptionRecord) {
	t := s.Tree
	s.children[record] = t.spawn(ctx, subscriptionKind, func() behaviour { return &subscription{Tree: t, record: record} })
}

// tidy removes the subscriptions that have no criteria, and the session with the last.
func (s *session) tidy(ctx actor.Context) {
	if s.peer.criteria.Load() == 0 {
		s.end(ctx, "unsubscribed")
		return
	}
	for _, record := range s.peer.subscriptions {
		if record.isEmpty() {
			s.remove(ctx, record)
		}
	}
}

func (s *session) remove(ctx actor.Context, record *subscriptionRecord) {
	record.ended.Store(true)
	s.changeCriteria(record, nil, record.allCriteria())
	s.roster.removeSubscription(record)
	delete(s.peer.subscriptions, record.subscriptionKey)
	if child := s.children[record]; child != nil {
		ctx.Stop(child)
		delete(s.children, record)
	}
}

func (s *session) checkTTL(ctx actor.Context) {
	if at := s.peer.expiresAt.Load(); at != 0 && at <= time.Now().UnixNano() {
		s.observer.session(messages.Event_KIND_SESSION_EXPIRED, s.peer.id, "")
		s.end(ctx, "expired")
	}
}

// dismiss drops the subscriptions with the link, so that the peer's next ping
// tells it that it has missed something.
func (s *session) dismiss(ctx actor.Context, reason messages.CloseReason) {
	if link := s.peer.link(); link != nil {
		s.closeLink(link, reason)
	}
	s.end(ctx, string(reason))
}

// end forgets all about the peer. The parent then stops the session, unless
// another request is on its way.
func (s *session) end(ctx actor.Context, reason string) {
	if len(s.peer.subscriptions) > 0 {
		s.observer.session(messages.Event_KIND_SESSION_ENDED, s.peer.id, reason)
	}
	for _, record := range s.peer.subscriptions {
		s.remove(ctx, record)
	}
	s.detach()
	s.setDeadline(0)
	s.observer.dropped(s.peer.id, reason, s.peer.outbox.discard(false))
	ctx.Request(ctx.Parent(), &pb.Idle{Peer: s.peer.id, Requests: s.requests})
}

func (s *session) dropped(message proto.Message) {
	if _, is := message.(*pb.PeerRequest); is {
		s.requests++
	}
}

func (s *session) giveUp(ctx actor.Context) {
	s.requests = math.MaxUint64
	s.dismiss(ctx, messages.CloseInternal)
}
