package relay

import (
	"time"

	"golang.org/x/time/rate"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/validate"
)

// A peer waits for a validator to learn more holdBurst times, and then once in holdEvery,
// so that messages which never pass cannot keep its others back.
const holdBurst, holdEvery = 3, 10 * time.Second

// check runs the cheap checks, and again if a validator expects to know better soon: no peer sends a
// message twice. It gives up the turn meanwhile, so that only this peer waits and its messages keep their order.
func (t *intake) check(in *inbound, candidate messages.Candidate) messages.Verdict {
	validators := t.relay.config.Validators
	verdict := validators.Check(candidate)
	if verdict.AskAgain == nil {
		return verdict
	}
	if in.holds == nil {
		in.holds = rate.NewLimiter(rate.Every(holdEvery), holdBurst)
	}
	if !in.holds.Allow() {
		return verdict
	}
	t.turn.Unlock()
	defer t.turn.Lock()
	select {
	case <-verdict.AskAgain:
		return validators.Check(candidate)
	case <-time.After(validate.MaxHold):
	case <-t.relay.ctx.Done():
	}
	return verdict
}
