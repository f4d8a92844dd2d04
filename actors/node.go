package actors

import (
	"context"
	"errors"
	"strings"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/messages"
)

// node is the root of the tree, and the address to which the embedding
// program's actors send their requests. If it restarts, all its children are
// started anew from the roster.
type node struct {
	*Tree
	endLifetime context.CancelFunc
}

func (n *node) start(ctx actor.Context) {
	if n.endLifetime != nil {
		return
	}
	lifetime, cancel := context.WithCancel(n.failed)
	n.lifetime.Store(&lifetime)
	n.endLifetime = cancel

	// Each child is spawned after those that it sends to.
	t := n.Tree
	t.archive.Store(t.spawn(ctx, archiveKind, func() behaviour { return &archive{Tree: t} }))
	for part := range t.fanouts {
		t.fanouts[part].Store(t.spawn(ctx, fanoutKind, func() behaviour { return &fanout{Tree: t, part: part} }))
	}
	t.router.Store(t.spawn(ctx, routerKind, func() behaviour { return &router{Tree: t} }))
	t.expiry.Store(t.spawn(ctx, expiryKind, func() behaviour { return &expiry{Tree: t} }))
	t.sessions.Store(t.spawn(ctx, sessionsKind, func() behaviour { return &sessions{Tree: t} }))
	for _, link := range t.locals {
		ctx.Watch(link.pid) // again, in case one stopped during a restart
	}
	t.ready.Store(&lifetime)
	t.markStarted()
}

func (n *node) receive(ctx actor.Context, message proto.Message) {
	sender := ctx.Sender()
	reply := func(reply proto.Message, err error) { n.respond(sender, reply, err) }
	switch m := message.(type) {
	case *messages.Publish:
		n.Publish(m, func(published *messages.Published, err error) { reply(published, err) })
	case *messages.Query:
		n.query(m, reply)
	case *messages.Subscribe:
		n.askFor(ctx, m.GetSubscriber(), &pb.PeerRequest{Body: &pb.PeerRequest_Subscribe{Subscribe: m}}, reply)
	case *messages.Unsubscribe:
		n.askFor(ctx, m.GetSubscriber(), &pb.PeerRequest{Body: &pb.PeerRequest_Unsubscribe{Unsubscribe: m}}, reply)
	case *actor.Terminated:
		if link := n.locals[nameOf(m.Who)]; link != nil {
			delete(n.locals, nameOf(m.Who))
			link.cancel()
			n.askSession(link, &pb.PeerRequest{Body: &pb.PeerRequest_Leave_{}}, ignore)
		}
	case *actor.Touch: // protoactor answers it
	default:
		reply(nil, messages.Failf(messages.Code_CODE_BAD_REQUEST, "%T is not a request", m))
	}
}

// askFor passes on a request that concerns the subscriptions of an actor.
func (n *node) askFor(ctx actor.Context, subscriber string, request *pb.PeerRequest, reply answer) {
	pid := ctx.Sender()
	if subscriber != "" {
		pid = n.system.NewLocalPID(subscriber)
	}
	if pid == nil || !n.isActor(pid) {
		reply(nil, messages.Failf(messages.Code_CODE_BAD_REQUEST,
			"the subscriber is not a live actor: send the request from one, or give its Id in Subscriber"))
		return
	}
	link := n.locals[nameOf(pid)]
	if link == nil || link.ctx.Err() != nil {
		link = newActorLink(n.Tree, pid)
		n.locals[nameOf(pid)] = link
		ctx.Watch(pid)
	}
	n.askSession(link, request, reply)
}

// isActor tells a subscriber from a future, which would take a Watch for its answer.
func (n *node) isActor(pid *actor.PID) bool {
	process, alive := n.system.ProcessRegistry.Get(pid)
	_, hasMailbox := process.(*actor.ActorProcess) // routers and remote actors have none here
	return alive && (hasMailbox || !strings.HasPrefix(pid.Id, "future"))
}

func (n *node) leave(ctx actor.Context) {
	if n.endLifetime != nil {
		n.endLifetime()
	}
	if _, gone := ctx.Message().(*actor.Stopped); !gone {
		return
	}
	n.fail(errors.New("the node's supervisor stopped it")) // no effect after Stop
	for _, link := range n.locals {
		ctx.Unwatch(link.pid)
	}
	for _, p := range n.roster.allPeers() {
		n.observer.dropped(p.id, string(messages.CloseShutdown), p.outbox.discard(true))
		// A link that has ended may be a connection of the caller's host, which stays open.
		if link := p.link(); link != nil && link.Context().Err() == nil {
			link.Close(messages.CloseShutdown)
		}
	}
	n.observer.afterEvents(func() { close(n.stopped) })
}
