package actors

import (
	"context"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/wakurouter/wakurouter/messages"
)

// actorLink is the link to a subscriber that is an actor of the embedding program.
type actorLink struct {
	tree   *Tree
	pid    *actor.PID
	ctx    context.Context
	cancel context.CancelFunc
}

func newActorLink(t *Tree, pid *actor.PID) *actorLink {
	ctx, cancel := context.WithCancel(context.Background())
	return &actorLink{tree: t, pid: pid, ctx: ctx, cancel: cancel}
}

func nameOf(pid *actor.PID) string { return "actor:" + pid.Address + "/" + pid.Id }

func (l *actorLink) Peer() string { return nameOf(l.pid) }

func (l *actorLink) Context() context.Context { return l.ctx }

// Push follows a batch with a Touch, which protoactor answers for any actor once
// it has handled all before it. So a slow actor's backlog stays in its outbox,
// under the same budget as any peer's, and not in its unbounded mailbox.
func (l *actorLink) Push(pushes []messages.Push) (int, error) {
	for _, push := range pushes {
		l.tree.send(l.pid, &messages.Delivery{SubscriptionId: push.SubscriptionID, Entry: push.Entry})
	}
	for l.ctx.Err() == nil && l.tree.failed.Err() == nil {
		_, err := await(l.ctx, func(done answer) { l.tree.request(l.tree.failed, l.pid, &actor.Touch{}, done) })
		if _, alive := l.tree.system.ProcessRegistry.Get(l.pid); err == nil || !alive {
			return len(pushes), err
		}
	}
	return len(pushes), context.Canceled
}

func (l *actorLink) Close(reason messages.CloseReason) {
	if l.ctx.Err() == nil {
		l.cancel()
		l.tree.send(l.pid, &messages.Dismissed{Reason: string(reason)})
	}
}
