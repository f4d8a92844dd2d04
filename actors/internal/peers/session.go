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

// Session serves one peer while it has a link: it owns the peer's record and outbox, and
// supervises its subscriptions. This file has its requests; delivery.go has its link.
type Session struct {
	*SessionTools
	Peer *roster.Peer

	children map[*roster.Subscription]*actor.PID
	// writer is nil while the peer is unreachable.
	writer *writer
	// standby is a newer link, which takes over if the present one does not answer.
	standby messages.Link
	// requests is how many it has seen.
	requests uint64
	// replaying holds from a Replay until its answer.
	replaying bool
	// idle means that it has offered the record to its parent, and leaves it alone.
	idle bool
}

// SessionTools is what a session is handed beside its peer. All sessions share one.
type SessionTools struct {
	Lifetime   context.Context
	Supervisor *supervise.Supervisor
	Messenger  *supervise.Messenger
	Observer   *observe.Observer
	Links      *Links
	Index      roster.Index
	Replayers  []*actor.PID
	// Scribe saves subscriptions for the next run. It is nil if they are not to be.
	Scribe *actor.PID
	// Allow refuses a request that is malformed, names a pubsub topic that is not served,
	// or that the embedding program objects to.
	Allow func(peer string, request *messages.Subscribe) error
	TTL   time.Duration
	// MaxTopics bounds the content topics of an unsubscribe, which each subscription searches.
	MaxTopics int
	// AtMostOnce takes a push for received once it is written.
	AtMostOnce      bool
	NewSubscription func(*roster.Subscription) *Subscription
}

// Start implements supervise.Behaviour.
func (s *Session) Start(ctx actor.Context) {
	if s.idle {
		s.rest(ctx)
		return
	}
	s.Peer.SetSession(ctx.Self())
	if s.children == nil {
		s.children = map[*roster.Subscription]*actor.PID{}
	}
	s.vetRestored(ctx)
	for _, record := range s.Peer.Subscriptions() {
		if s.children[record] == nil {
			s.spawn(ctx, record)
		}
	}
	s.replaying = false
	s.takeUpLink()
	s.tidy(ctx)
	s.goOn(ctx)
}

// Receive implements supervise.Behaviour.
func (s *Session) Receive(ctx actor.Context, message proto.Message) {
	if _, isRequest := message.(*pb.PeerRequest); s.idle && !isRequest {
		return
	}
	switch m := message.(type) {
	case *pb.Wake:
	case *pb.PeerRequest:
		s.idle = false
		err := s.handle(ctx, m)
		s.requests++
		s.tidy(ctx)
		s.answer(ctx, m, err)
	case *pb.Replayed:
		s.replayed(m)
	case *messages.Failure: // its replayer crashed
		s.replayed(&pb.Replayed{Wait: int64(time.Second)})
	case *pb.LinkLost:
		s.linkLost(m)
	case *pb.Supersede:
		s.supersede(m.Attachment)
	case *pb.Dismiss:
		s.dismiss(ctx, messages.CloseReason(m.Reason))
	}
	s.goOn(ctx)
}

// goOn sends what waits or, if the peer has no link, ends the session's work.
func (s *Session) goOn(ctx actor.Context) {
	if s.obeyVerdict(ctx); s.writer != nil {
		s.flush(ctx)
		return
	}
	if s.Peer.Deadline().IsZero() && len(s.Peer.Subscriptions()) > 0 {
		s.Peer.SetDeadline(time.Now().Add(s.TTL))
	}
	s.rest(ctx)
}

// rest has the parent stop the session, unless another request is on its way.
func (s *Session) rest(ctx actor.Context) {
	s.idle, s.replaying = true, false
	ctx.Request(ctx.Parent(), &pb.Idle{Peer: s.Peer.ID(), Requests: s.requests})
}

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

func (s *Session) spawn(ctx actor.Context, record *roster.Subscription) {
	s.children[record] = s.Supervisor.Spawn(ctx, SubscriptionKind, func() supervise.Behaviour { return s.NewSubscription(record) })
}

// tidy removes the subscriptions that have no criteria, and all else with the last.
func (s *Session) tidy(ctx actor.Context) {
	if s.Peer.Criteria() == 0 {
		s.end(ctx, "unsubscribed")
		return
	}
	for _, record := range s.Peer.Subscriptions() {
		if record.IsEmpty() {
			s.Peer.Remove(record, s.Index)
			ctx.Stop(s.children[record])
			delete(s.children, record)
		}
	}
}

// dismiss drops the subscriptions with the link, so that the peer's next ping
// tells it that it has missed something.
func (s *Session) dismiss(ctx actor.Context, reason messages.CloseReason) {
	link := s.Peer.Link()
	if s.end(ctx, string(reason)); link != nil {
		s.closeLink(link, reason)
	}
}

// end forgets all about the peer.
func (s *Session) end(ctx actor.Context, reason string) {
	endSubscriptions(s.Peer, s.Index, s.Observer, reason)
	for _, child := range s.children {
		ctx.Stop(child)
	}
	clear(s.children)
	s.detach()
	s.Peer.SetRestored(false)
	s.Peer.SetDeadline(time.Time{})
}

// Dropped implements supervise.Dropper.
func (s *Session) Dropped(message proto.Message) {
	if _, is := message.(*pb.PeerRequest); is {
		s.requests++
	}
}

// GiveUp implements supervise.Quitter.
func (s *Session) GiveUp(ctx actor.Context) {
	if !s.idle {
		s.dismiss(ctx, messages.CloseInternal)
	}
	s.requests = math.MaxUint64
	s.rest(ctx)
}

// Leave implements supervise.Leaver. The link stays in the record, for the next session.
func (s *Session) Leave(actor.Context) { s.stopWriter() }
