package peers

import (
	"context"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/wakurouter/wakurouter/actors/internal/supervise"
	"github.com/wakurouter/wakurouter/messages"
)

// ActorLink is the link to a subscriber that is an actor of the embedding program.
type ActorLink struct {
	// running is done once the tree has stopped or failed.
	running   context.Context
	messenger *supervise.Messenger
	pid       *actor.PID
	ctx       context.Context
	cancel    context.CancelFunc
}

// NewActorLink returns a link that lasts until it is closed or hung up.
func NewActorLink(running context.Context, messenger *supervise.Messenger, pid *actor.PID) *ActorLink {
	ctx, cancel := context.WithCancel(context.Background())
	return &ActorLink{running: running, messenger: messenger, pid: pid, ctx: ctx, cancel: cancel}
}

// NameOf returns the name under which an actor is a peer.
func NameOf(pid *actor.PID) string { return "actor:" + pid.Address + "/" + pid.Id }

// PID returns the actor.
func (l *ActorLink) PID() *actor.PID { return l.pid }

// Peer implements messages.Link.
func (l *ActorLink) Peer() string { return NameOf(l.pid) }

// Context implements messages.Link.
func (l *ActorLink) Context() context.Context { return l.ctx }

// Push follows a batch with a Touch, which protoactor answers for any actor once
// it has handled all before it. So a slow actor's backlog stays in its outbox,
// under the same budget as any peer's, and not in its unbounded mailbox.
func (l *ActorLink) Push(pushes []messages.Push) (int, error) {
	for _, push := range pushes {
		l.messenger.Send(l.pid, &messages.Delivery{SubscriptionId: push.SubscriptionID, Entry: push.Entry})
	}
	for l.ctx.Err() == nil && l.running.Err() == nil {
		_, err := messages.Await(l.ctx, func(done supervise.Answer) { l.messenger.Request(l.running, l.pid, &actor.Touch{}, done) })
		if err == nil || !l.messenger.Alive(l.pid) {
			return len(pushes), err
		}
	}
	return len(pushes), context.Canceled
}

// HangUp ends the link to an actor that has stopped, and so cannot be told.
func (l *ActorLink) HangUp() { l.cancel() }

// Close implements messages.Link.
func (l *ActorLink) Close(reason messages.CloseReason) {
	if l.ctx.Err() == nil {
		l.cancel()
		l.messenger.Send(l.pid, &messages.Dismissed{Reason: string(reason)})
	}
}
