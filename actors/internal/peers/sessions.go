// Package peers serves subscribers. A request goes from sessions to the peer's session, and
// from there to one of its subscriptions. Pushes go from the session's outbox onto its link.
package peers

import (
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/observe"
	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/actors/internal/roster"
	"github.com/wakurouter/wakurouter/actors/internal/supervise"
	"github.com/wakurouter/wakurouter/messages"
)

// SessionsKind is resumed, and spawns the sessions that the roster has and it lacks.
var SessionsKind = &supervise.Kind{Name: "sessions", Parent: "node", OnCrash: actor.ResumeDirective}

// Sessions owns the roster's list of peers. It supervises a session for each that is there,
// and passes it the peer's requests. A peer that is away has no actors, so Sessions owns its record.
type Sessions struct {
	Supervisor *supervise.Supervisor
	Messenger  *supervise.Messenger
	Observer   *observe.Observer
	Roster     *roster.Roster
	Index      roster.Index
	// Check fails for a request that its session is sure to refuse, for which nobody gives way.
	Check func(*messages.Subscribe) error
	// MaxPeerCriteria bounds the room that one request may ask to be made.
	MaxSubscribers, MaxCriteria, MaxPeerCriteria int
	NewSession                                   func(*roster.Peer) *Session

	children map[string]*child
}

type child struct {
	pid *actor.PID
	// requests is how many it has been sent.
	requests uint64
}

// Start implements supervise.Behaviour.
func (s *Sessions) Start(ctx actor.Context) {
	s.Roster.SetKeeper(ctx.Self())
	if s.children == nil {
		s.children = map[string]*child{}
	}
	for _, peer := range s.Roster.Peers() {
		switch {
		case s.children[peer.ID()] != nil:
		case peer.Deadline().IsZero():
			s.spawn(ctx, peer)
		default:
			s.keep(peer)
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
			ctx.Stop(session.pid)
			s.keep(s.Roster.Peer(m.Peer))
		}
	case *pb.Review:
		for _, id := range m.Peers {
			if peer := s.Roster.Peer(id); peer != nil && s.children[id] == nil {
				s.keep(peer)
			}
		}
	}
}

// keep takes over a peer that has no session, and forgets it if it has nothing left to wait for.
func (s *Sessions) keep(peer *roster.Peer) {
	peer.SetSession(nil)
	switch verdict := peer.Outbox().Verdict(); {
	case verdict.Reason != "" && !verdict.OnlyLink:
		s.forget(peer, string(verdict.Reason))
	case len(peer.Subscriptions()) == 0:
		s.forget(peer, "unsubscribed")
	case !peer.Deadline().After(time.Now()):
		s.Observer.Session(messages.Event_KIND_SESSION_EXPIRED, peer.ID(), "")
		s.forget(peer, "expired")
	}
}

func (s *Sessions) forget(peer *roster.Peer, reason string) {
	endSubscriptions(peer, s.Index, s.Observer, reason)
	s.Roster.Remove(peer)
}

func (s *Sessions) sessionFor(ctx actor.Context, request *pb.PeerRequest) (*child, error) {
	if peer := s.Roster.Peer(request.Peer); peer != nil && s.children[request.Peer] == nil {
		s.keep(peer) // its time may be up
	}
	subscribe, peer := request.GetSubscribe(), s.Roster.Peer(request.Peer)
	if subscribe != nil {
		s.makeRoom(peer, subscribe)
	}
	switch session := s.children[request.Peer]; {
	case session != nil:
		return session, nil
	case peer != nil:
	case subscribe == nil:
		return nil, errNoSubscription()
	case s.Roster.Len() >= s.MaxSubscribers:
		return nil, messages.Failf(messages.Code_CODE_UNAVAILABLE, "the node is full: it serves at most %d subscribers", s.MaxSubscribers)
	default:
		peer = s.Roster.Add(request.Peer)
	}
	return s.spawn(ctx, peer), nil
}

// makeRoom has the peers that have been away longest give way to a request. Its own peer is
// nil if that is new.
func (s *Sessions) makeRoom(asking *roster.Peer, request *messages.Subscribe) {
	fits := func(criteria int) bool {
		return (asking != nil || s.Roster.Len() < s.MaxSubscribers) && s.Roster.Criteria()+int64(criteria) <= int64(s.MaxCriteria)
	}
	if named := len(request.ContentTopics); fits(max(named, 1)) || named > s.MaxPeerCriteria || s.Check(request) != nil {
		return
	}
	growth := roster.Growth(asking, request)
	for growth > 0 && !fits(growth) {
		longest := s.Roster.LongestAway(func(peer *roster.Peer) bool { return peer != asking && s.children[peer.ID()] == nil })
		if longest == nil {
			return
		}
		s.forget(longest, "displaced")
	}
}

func (s *Sessions) spawn(ctx actor.Context, peer *roster.Peer) *child {
	session := &child{pid: s.Supervisor.Spawn(ctx, SessionKind, func() supervise.Behaviour { return s.NewSession(peer) })}
	s.children[peer.ID()] = session
	return session
}

// Dropped takes up again an Idle that would otherwise leave an idle session behind.
func (s *Sessions) Dropped(message proto.Message) {
	if idle, is := message.(*pb.Idle); is && s.children[idle.Peer] != nil {
		s.Messenger.Send(s.children[idle.Peer].pid, &supervise.Rebuild{})
	}
}

// endSubscriptions is for whoever owns the peer's record.
func endSubscriptions(peer *roster.Peer, index roster.Index, observer *observe.Observer, reason string) {
	if len(peer.Subscriptions()) > 0 {
		observer.Ended(peer.ID(), reason)
	}
	for _, record := range peer.Subscriptions() {
		peer.Remove(record, index)
	}
	peer.Outbox().Discard(reason)
}

func errNoSubscription() error {
	return messages.Failf(messages.Code_CODE_NOT_FOUND, "the peer has no such subscription")
}
