package actors

import (
	"context"
	"strings"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/actors/internal/peers"
	"github.com/wakurouter/wakurouter/actors/internal/supervise"
	"github.com/wakurouter/wakurouter/messages"
)

// nodeKind is restarted, unless the caller's supervisor says otherwise. All its children
// then start anew from their records.
var nodeKind = &supervise.Kind{Name: "node", OnCrash: actor.RestartDirective}

// node is the root of the tree, and the address to which the embedding program's actors
// send their requests.
type node struct {
	// running is done once the tree has stopped or failed.
	running   context.Context
	messenger *supervise.Messenger
	entrance  *entrance
	tasks     *supervise.Tasks
	// locals are the links of the actors that subscribe, by name. They are the node's alone.
	locals        map[string]*peers.ActorLink
	spawnChildren func(lifetime context.Context, root actor.SpawnerContext) *doors
	// started is called as each incarnation is ready, and stopped once the last has gone.
	started, stopped func()

	lifetime    context.Context
	endLifetime context.CancelFunc
}

func (n *node) Start(ctx actor.Context) {
	if n.lifetime == nil {
		n.lifetime, n.endLifetime = context.WithCancel(n.running)
		n.entrance.open(n.spawnChildren(n.lifetime, ctx))
		for _, link := range n.locals {
			ctx.Watch(link.PID()) // again, in case one stopped during a restart
		}
		n.started()
	}
	n.tasks.Adopt(n.lifetime, ctx)
}

func (n *node) Receive(ctx actor.Context, message proto.Message) {
	reply := n.messenger.AnswerTo(ctx)
	switch m := message.(type) {
	case *messages.Publish:
		n.entrance.publish(m, reply)
	case *messages.Query:
		n.entrance.query(m, reply)
	case *messages.Subscribe:
		n.askFor(ctx, m.GetSubscriber(), &pb.PeerRequest{Body: &pb.PeerRequest_Subscribe{Subscribe: m}}, reply)
	case *messages.Unsubscribe:
		n.askFor(ctx, m.GetSubscriber(), &pb.PeerRequest{Body: &pb.PeerRequest_Unsubscribe{Unsubscribe: m}}, reply)
	case *actor.Terminated:
		if link := n.locals[peers.NameOf(m.Who)]; link != nil {
			delete(n.locals, peers.NameOf(m.Who))
			link.HangUp()
			n.entrance.askSession(link, &pb.PeerRequest{Body: &pb.PeerRequest_Leave_{}}, supervise.Ignore)
		}
	case *actor.Touch: // protoactor answers it
	default:
		reply(nil, messages.Failf(messages.Code_CODE_BAD_REQUEST, "%T is not a request", m))
	}
}

// askFor passes on a request that concerns the subscriptions of an actor.
func (n *node) askFor(ctx actor.Context, subscriber string, request *pb.PeerRequest, reply supervise.Answer) {
	pid := ctx.Sender()
	if subscriber != "" {
		pid = ctx.ActorSystem().NewLocalPID(subscriber)
	}
	if pid == nil || !isActor(ctx.ActorSystem(), pid) {
		reply(nil, messages.Failf(messages.Code_CODE_BAD_REQUEST,
			"the subscriber is not a live actor: send the request from one, or give its Id in Subscriber"))
		return
	}
	link := n.locals[peers.NameOf(pid)]
	if link == nil || link.Context().Err() != nil {
		link = peers.NewActorLink(n.running, n.messenger, pid)
		n.locals[peers.NameOf(pid)] = link
		ctx.Watch(pid)
	}
	n.entrance.askSession(link, request, reply)
}

// isActor tells a subscriber from a future, which would take a Watch for its answer.
func isActor(system *actor.ActorSystem, pid *actor.PID) bool {
	process, alive := system.ProcessRegistry.Get(pid)
	_, hasMailbox := process.(*actor.ActorProcess) // routers and remote actors have none here
	return alive && (hasMailbox || !strings.HasPrefix(pid.Id, "future"))
}

func (n *node) Leave(ctx actor.Context) {
	if n.endLifetime != nil {
		n.endLifetime()
	}
	if supervise.Gone(ctx) {
		for _, link := range n.locals {
			ctx.Unwatch(link.PID())
		}
		n.stopped()
	}
}
