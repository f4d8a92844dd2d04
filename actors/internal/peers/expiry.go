package peers

import (
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/outbox"
	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/actors/internal/roster"
	"github.com/wakurouter/wakurouter/actors/internal/supervise"
)

// leastPacePeriod keeps a short TTL from making a peer's hiccup look like slowness.
const leastPacePeriod = 5 * time.Second

// ExpiryKind is restarted, and has nothing to rebuild.
var ExpiryKind = &supervise.Kind{Name: "expiry", Parent: "node", OnCrash: actor.RestartDirective}

// Expiry watches the TTL of all peers, so that none needs a timer. It is the time for which
// one may be away, and also for which it may be behind without gaining.
type Expiry struct {
	// Roster is only read.
	Roster   *roster.Roster
	Budget   *outbox.Budget
	Sessions *actor.PID
	TTL      time.Duration

	paceCheckedAt time.Time
}

// Start implements supervise.Behaviour.
func (e *Expiry) Start(actor.Context) { e.paceCheckedAt = time.Now() }

// Receive implements supervise.Behaviour.
func (*Expiry) Receive(actor.Context, proto.Message) {}

// Interval implements supervise.Ticker.
func (e *Expiry) Interval() time.Duration { return min(max(e.TTL/20, 5*time.Millisecond), time.Second) }

// Tick implements supervise.Ticker.
func (e *Expiry) Tick(ctx actor.Context) {
	now := time.Now()
	if expired := e.Roster.Expired(now); len(expired) > 0 {
		ctx.Send(e.Sessions, &pb.Review{Peers: expired})
	}
	if now.Sub(e.paceCheckedAt) >= max(e.TTL/2, leastPacePeriod) {
		e.paceCheckedAt = now
		e.Budget.CheckPace()
	}
}
