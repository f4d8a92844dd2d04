package actors

import (
	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/messages"
)

// sessions supervises a session for each subscribed peer, and routes requests to it.
type sessions struct {
	*Tree
	children map[string]*sessionChild
}

type sessionChild struct {
	pid *actor.PID
	// requests is how many it has been sent.
	requests uint64
}

func (s *sessions) start(ctx actor.Context) {
	if s.children == nil {
		s.children = map[string]*sessionChild{}
	}
	for _, p := range s.roster.allPeers() {
		if s.children[p.id] == nil {
			s.spawnSession(ctx, p)
		}
	}
}

func (s *sessions) receive(ctx actor.Context, message proto.Message) {
	switch m := message.(type) {
	case *pb.PeerRequest:
		child, err := s.sessionFor(ctx, m)
		if err != nil {
			s.respond(ctx.Sender(), nil, err)
			return
		}
		child.requests++
		ctx.Forward(child.pid)
	case *pb.Idle:
		child := s.children[m.Peer]
		if child != nil && child.pid.Equal(ctx.Sender()) && m.Requests >= child.requests {
			delete(s.children, m.Peer)
			s.roster.removePeer(s.roster.peer(m.Peer))
			ctx.Stop(child.pid)
		}
	}
}

func (s *sessions) sessionFor(ctx actor.Context, request *pb.PeerRequest) (*sessionChild, error) {
	switch child := s.children[request.Peer]; {
	case child != nil:
		return child, nil
	case request.GetSubscribe() == nil:
		return nil, errNoSubscription()
	case len(s.children) >= s.config.Limits.Subscribers:
		return nil, messages.Failf(messages.Code_CODE_UNAVAILABLE,
			"the node is full: it serves at most %d subscribers", s.config.Limits.Subscribers)
	}
	p := &peerRecord{id: request.Peer, subscriptions: map[subscriptionKey]*subscriptionRecord{}}
	p.outbox.budget, p.outbox.limit = s.budget, s.config.Limits.PeerQueueBytes
	s.roster.addPeer(p)
	return s.spawnSession(ctx, p), nil
}

func (s *sessions) spawnSession(ctx actor.Context, p *peerRecord) *sessionChild {
	t := s.Tree
	child := &sessionChild{pid: t.spawn(ctx, sessionKind, func() behaviour { return &session{Tree: t, peer: p} })}
	s.children[p.id] = child
	return child
}

// dropped takes up again an Idle that would otherwise leave an empty session behind.
func (s *sessions) dropped(message proto.Message) {
	if idle, is := message.(*pb.Idle); is && s.children[idle.Peer] != nil {
		s.send(s.children[idle.Peer].pid, &pb.Rebuild{})
	}
}

func errNoSubscription() error {
	return messages.Failf(messages.Code_CODE_NOT_FOUND, "the peer has no such subscription")
}
