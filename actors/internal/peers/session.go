package peers

import (
	"context"
	"math"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/observe"
	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/actors/internal/roster"
	"github.com/wakurouter/wakurouter/actors/internal/supervise"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/subscriptions"
)

// SessionKind is resumed, and rebuilds from its peer's record.
var SessionKind = &supervise.Kind{Name: "session", Parent: "sessions", OnCrash: actor.ResumeDirective, Pooled: true}

// Session serves one peer: it owns the peer's record, link and outbox, and supervises
// its subscriptions. This file has its requests; delivery.go has its link.
type Session struct {
	*SessionTools
	Peer *roster.Peer

	children map[*roster.Subscription]*actor.PID
	// writer is nil while the peer is unreachable.
	writer *writer
	// requests is how many it has seen.
	requests uint64
}

// SessionTools is what a session is handed beside its peer. All sessions share one.
type SessionTools struct {
	Lifetime   context.Context
	Supervisor *supervise.Supervisor
	Messenger  *supervise.Messenger
	Observer   *observe.Observer
	Links      *Links
	Index      roster.Index
	// Allow refuses a request that is malformed, names a pubsub topic that is not served,
	// or that the embedding program objects to.
	Allow           func(peer string, request *messages.Subscribe) error
	TTL             time.Duration
	NewSubscription func(*roster.Subscription) *Subscription
}

// Start implements supervise.Behaviour.
func (s *Session) Start(ctx actor.Context) {
	s.Peer.SetSession(ctx.Self())
	if s.children == nil {
		s.children = map[*roster.Subscription]*actor.PID{}
	}
	for _, record := range s.Peer.Subscriptions() {
		if s.children[record] == nil {
			s.spawn(ctx, record)
		}
	}
	s.takeUpLink()
	s.checkTTL(ctx)
	s.tidy(ctx)
	s.flush(ctx)
}

// Receive implements supervise.Behaviour.
func (s *Session) Receive(ctx actor.Context, message proto.Message) {
	switch m := message.(type) {
	case *pb.Wake:
		s.flush(ctx)
	case *pb.PeerRequest:
		err := s.handle(ctx, m)
		s.requests++
		s.tidy(ctx)
		s.Messenger.Respond(ctx.Sender(), &messages.Accepted{}, err)
		s.flush(ctx)
	case *pb.LinkLost:
		s.linkLost(m)
	case *pb.Expire:
		s.checkTTL(ctx)
	case *pb.Dismiss:
		s.dismiss(ctx, messages.CloseReason(m.Reason))
	}
}

func (s *Session) handle(ctx actor.Context, request *pb.PeerRequest) error {
	s.obeyCutOff(ctx)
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
		if s.checkLink(); s.Peer.Link() == nil {
			s.attach(link)
		}
	case *pb.PeerRequest_Leave_:
		s.end(ctx, "left")
	}
	return nil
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
	if record := s.Peer.Find(request.Dialect, request.Id); record != nil {
		return s.ask(record, request)
	}
	outcome := errNoSubscription()
	if request.Id != "" && request.Dialect != messages.Dialect_DIALECT_LEGACY_FILTER {
		return outcome
	}
	under := subscriptions.Under(request.PubsubTopic, request.ContentTopics)
	for _, record := range s.Peer.Subscriptions() {
		if record.Dialect() == request.Dialect && len(record.CriteriaWhere(under)) > 0 && s.ask(record, request) == nil {
			outcome = nil
		}
	}
	return outcome
}

// ask waits for a subscription's answer, which holds up no other peer.
func (s *Session) ask(record *roster.Subscription, request proto.Message) error {
	_, err := messages.Await(context.Background(), func(done supervise.Answer) {
		s.Messenger.Request(s.Lifetime, s.children[record], request, done)
	})
	return err
}

func (s *Session) spawn(ctx actor.Context, record *roster.Subscription) {
	s.children[record] = s.Supervisor.Spawn(ctx, SubscriptionKind, func() supervise.Behaviour { return s.NewSubscription(record) })
}

// tidy removes the subscriptions that have no criteria, and the session with the last.
func (s *Session) tidy(ctx actor.Context) {
	if s.Peer.Criteria() == 0 {
		s.end(ctx, "unsubscribed")
		return
	}
	for _, record := range s.Peer.Subscriptions() {
		if record.IsEmpty() {
			s.remove(ctx, record)
		}
	}
}

func (s *Session) remove(ctx actor.Context, record *roster.Subscription) {
	s.Peer.Remove(record, s.Index)
	if child := s.children[record]; child != nil {
		ctx.Stop(child)
		delete(s.children, record)
	}
}

func (s *Session) checkTTL(ctx actor.Context) {
	if deadline := s.Peer.Deadline(); !deadline.IsZero() && !deadline.After(time.Now()) {
		s.Observer.Session(messages.Event_KIND_SESSION_EXPIRED, s.Peer.ID(), "")
		s.end(ctx, "expired")
	}
}

// dismiss drops the subscriptions with the link, so that the peer's next ping
// tells it that it has missed something.
func (s *Session) dismiss(ctx actor.Context, reason messages.CloseReason) {
	if link := s.Peer.Link(); link != nil {
		s.closeLink(link, reason)
	}
	s.end(ctx, string(reason))
}

// end forgets all about the peer. The parent then stops the session, unless
// another request is on its way.
func (s *Session) end(ctx actor.Context, reason string) {
	if len(s.Peer.Subscriptions()) > 0 {
		s.Observer.Session(messages.Event_KIND_SESSION_ENDED, s.Peer.ID(), reason)
	}
	for _, record := range s.Peer.Subscriptions() {
		s.remove(ctx, record)
	}
	s.detach()
	s.Peer.SetDeadline(time.Time{})
	s.Peer.Outbox().Discard(reason)
	ctx.Request(ctx.Parent(), &pb.Idle{Peer: s.Peer.ID(), Requests: s.requests})
}

// Dropped implements supervise.Dropper.
func (s *Session) Dropped(message proto.Message) {
	if _, is := message.(*pb.PeerRequest); is {
		s.requests++
	}
}

// GiveUp implements supervise.Quitter.
func (s *Session) GiveUp(ctx actor.Context) {
	s.requests = math.MaxUint64
	s.dismiss(ctx, messages.CloseInternal)
}

// Leave implements supervise.Leaver. The link stays in the record, for the next session.
func (s *Session) Leave(actor.Context) { s.stopWriter() }
