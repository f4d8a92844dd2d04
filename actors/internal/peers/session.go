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
)

// SessionKind is resumed, and rebuilds from its peer's record.
var SessionKind = &supervise.Kind{Name: "session", Parent: "sessions", OnCrash: actor.ResumeDirective, Pooled: true}

// Session serves one peer while it has a link: it owns the peer's record and outbox, and
// supervises its subscriptions. This file has its life, requests.go what the peer asks of it,
// and delivery.go its link.
type Session struct {
	*SessionTools
	Peer *roster.Peer

	children map[*roster.Subscription]*actor.PID
	// writer is nil while the peer is unreachable.
	writer *writer
	// standby is a newer link, which takes over if the present one ends, or does not answer before doubtedUntil.
	standby      messages.Link
	doubtedUntil time.Time
	// testing holds while a Supersede is due.
	testing bool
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
	s.replaying, s.testing = false, false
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
