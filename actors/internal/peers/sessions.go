// Package peers serves subscribers. A request goes from sessions to the peer's session, and
// from there to one of its subscriptions. Pushes go from the session's outbox onto its link.
package peers

import (
	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/actors/internal/roster"
	"github.com/wakurouter/wakurouter/actors/internal/supervise"
	"github.com/wakurouter/wakurouter/messages"
)

// SessionsKind is resumed, and spawns the sessions that the roster has and it lacks.
var SessionsKind = &supervise.Kind{Name: "sessions", Parent: "node", OnCrash: actor.ResumeDirective}

// Sessions owns the roster's list of peers. It supervises a session for each, and
// passes it the peer's requests.
type Sessions struct {
	Supervisor     *supervise.Supervisor
	Messenger      *supervise.Messenger
	Roster         *roster.Roster
	MaxSubscribers int
	NewSession     func(*roster.Peer) *Session

	children map[string]*child
}

type child struct {
	pid *actor.PID
	// requests is how many it has been sent.
	requests uint64
}

// Start implements supervise.Behaviour.
func (s *Sessions) Start(ctx actor.Context) {
	if s.children == nil {
		s.children = map[string]*child{}
	}
	for _, peer := range s.Roster.Peers() {
		if s.children[peer.ID()] == nil {
			s.spawn(ctx, peer)
		}
	}
}

// Receive implements supervise.Behaviour.
func (s *Sessions) Receive(ctx actor.Context, message proto.Message) {
	switch m := message.(type) {
	case *pb.PeerRequest:
		session, err := s.sessionFor(ctx, m)
		if err != nil {
			s.Messenger.Respond(ctx.Sender(), nil, err)
			return
		}
		session.requests++
		ctx.Forward(session.pid)
	case *pb.Idle:
		session := s.children[m.Peer]
		if session != nil && session.pid.Equal(ctx.Sender()) && m.Requests >= session.requests {
			delete(s.children, m.Peer)
			s.Roster.Remove(s.Roster.Peer(m.Peer), "unsubscribed")
			ctx.Stop(session.pid)
		}
	}
}

func (s *Sessions) sessionFor(ctx actor.Context, request *pb.PeerRequest) (*child, error) {
	switch session := s.children[request.Peer]; {
	case session != nil:
		return session, nil
	case request.GetSubscribe() == nil:
		return nil, errNoSubscription()
	case len(s.children) >= s.MaxSubscribers:
		return nil, messages.Failf(messages.Code_CODE_UNAVAILABLE, "the node is full: it serves at most %d subscribers", s.MaxSubscribers)
	}
	return s.spawn(ctx, s.Roster.Add(request.Peer)), nil
}

func (s *Sessions) spawn(ctx actor.Context, peer *roster.Peer) *child {
	session := &child{pid: s.Supervisor.Spawn(ctx, SessionKind, func() supervise.Behaviour { return s.NewSession(peer) })}
	s.children[peer.ID()] = session
	return session
}

// Dropped takes up again an Idle that would otherwise leave an empty session behind.
func (s *Sessions) Dropped(message proto.Message) {
	if idle, is := message.(*pb.Idle); is && s.children[idle.Peer] != nil {
		s.Messenger.Send(s.children[idle.Peer].pid, &supervise.Rebuild{})
	}
}

func errNoSubscription() error {
	return messages.Failf(messages.Code_CODE_NOT_FOUND, "the peer has no such subscription")
}
