package client

import (
	"context"
	"math/rand/v2"
	"time"

	"github.com/wakurouter/wakurouter/messages"
)

const (
	firstPause   = 100 * time.Millisecond
	longestPause = 5 * time.Second
)

// backoff gives pauses that double, spread so that the clients of a failed node
// do not all return at once.
type backoff struct{ ceiling time.Duration }

func (b *backoff) next(longest time.Duration) time.Duration {
	b.ceiling = min(max(2*b.ceiling, firstPause), longest)
	return b.ceiling - rand.N(b.ceiling/2+1)
}

// patiently repeats a request that the node answers with 429, for up to Timeout.
func (c *Conn) patiently(ctx context.Context, request func() error) error {
	var pauses backoff
	for giveUp := time.Now().Add(c.config.timeout()); ; {
		err := request()
		if !hasCode(err, messages.Code_CODE_TOO_MANY_REQUESTS) || time.Now().After(giveUp) {
			return err
		}
		select {
		case <-time.After(pauses.next(longestPause)):
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-c.Done():
			return c.Err()
		}
	}
}
