package limit

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

func TestATransferLastsWhileItMovesAndATrickleDoesNot(t *testing.T) {
	const timeout, moving = 8 * time.Second, 100 * time.Second
	stalled := errors.New("stalled")
	for perSecond, want := range map[uint64]time.Duration{0: timeout, Step / 10: timeout, Step: moving + timeout} {
		synctest.Test(t, func(t *testing.T) {
			began := time.Now()
			ctx, cancel := WhileMoving(t.Context(), timeout, stalled, func() uint64 {
				return perSecond * uint64(min(time.Since(began), moving)/time.Second)
			})
			defer cancel()
			if <-ctx.Done(); time.Since(began) != want || !errors.Is(context.Cause(ctx), stalled) {
				t.Errorf("%d bytes a second ended after %v with %v, want %v", perSecond, time.Since(began), context.Cause(ctx), want)
			}
		})
	}
}
