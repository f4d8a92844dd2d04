package peers

import (
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/actors/internal/roster"
	"github.com/wakurouter/wakurouter/actors/internal/supervise"
)

// ExpiryKind is restarted, and has nothing to rebuild.
var ExpiryKind = &supervise.Kind{Name: "expiry", Parent: "node", OnCrash: actor.RestartDirective}

// Expiry watches the TTLs of all unreachable peers, so that none needs a timer.
type Expiry struct {
	// Roster is only read.
	Roster *roster.Roster
	TTL    time.Duration
}

// Start implements supervise.Behaviour.
func (*Expiry) Start(actor.Context) {}

// Receive implements supervise.Behaviour.
func (*Expiry) Receive(actor.Context, proto.Message) {}

// Interval implements supervise.Ticker.
func (e *Expiry) Interval() time.Duration { return min(max(e.TTL/20, 5*time.Millisecond), time.Second) }

// Tick implements supervise.Ticker.
func (e *Expiry) Tick(actor.Context) {
	for _, peer := range e.Roster.Expired(time.Now()) {
		peer.Tell(&pb.Expire{})
	}
}
