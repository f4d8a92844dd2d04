package actors

import (
	"cmp"
	"slices"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/subscriptions"
)

// expiry keeps the TTLs of all unreachable peers, so that none needs a timer.
type expiry struct {
	*Tree
	deadlines subscriptions.Deadlines
}

func (e *expiry) start(actor.Context) {
	var running []*pb.Deadline
	for _, p := range e.roster.allPeers() {
		if at := p.expiresAt.Load(); at != 0 {
			running = append(running, &pb.Deadline{Peer: p.id, At: at})
		}
	}
	slices.SortFunc(running, func(a, b *pb.Deadline) int { return cmp.Compare(a.At, b.At) })
	for _, deadline := range running {
		e.set(deadline)
	}
}

func (e *expiry) receive(_ actor.Context, message proto.Message) {
	if deadline, is := message.(*pb.Deadline); is {
		e.set(deadline)
	}
}

func (e *expiry) set(deadline *pb.Deadline) {
	if deadline.At == 0 {
		e.deadlines.Clear(deadline.Peer)
	} else {
		e.deadlines.Set(deadline.Peer, time.Unix(0, deadline.At))
	}
}

func (e *expiry) interval() time.Duration {
	return min(max(e.config.Limits.FilterTTL/20, 5*time.Millisecond), time.Second)
}

func (e *expiry) tick(ctx actor.Context) {
	for _, id := range e.deadlines.Sweep(time.Now()) {
		if p := e.roster.peer(id); p != nil {
			ctx.Send(p.session.Load(), &pb.Expire{})
		}
	}
}
