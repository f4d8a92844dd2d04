package push_test

import (
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"golang.org/x/time/rate"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/push"
)

// limitLikeGoWaku resets pushes over the limiter's rate, unread, and counts them.
func (f *fixture) limitLikeGoWaku(limiter *rate.Limiter) (resets *atomic.Int32) {
	resets = new(atomic.Int32)
	f.SetFirstCloseWait(patience)
	f.handle(func(s network.Stream) {
		if limiter.Allow() {
			f.readOne(s)
		} else {
			resets.Add(1)
			_ = s.Reset()
		}
	})
	return resets
}

func TestNimLibp2pNeverHasTenStreamsOpen(t *testing.T) {
	for name, config := range map[string]push.Config{
		"old nwaku": agent("nwaku-v0.34.0"), "unknown": agent("other"), "nameless": {},
		"the operator's": {Profiles: map[string]string{"": push.Streams}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			eachPairing(t, func(t *testing.T, p pairing) {
				f := newFixture(t, p, config)
				f.SetFirstCloseWait(patience)
				var open atomic.Int32
				f.handle(func(s network.Stream) {
					if n := open.Add(1); n > 10 {
						t.Errorf("%d streams are open", n)
					}
					f.read(s)
					<-time.After(2 * time.Millisecond) // The client is slow.
					open.Add(-1)
					_ = s.Close()
				})
				f.deliver(t, numbered(200, 10))
			})
		})
	}
}

func TestGoWakuLosesNothingUnderAnyName(t *testing.T) {
	for _, name := range []string{"go-waku", "status-go", ""} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			eachPairing(t, func(t *testing.T, p pairing) {
				f := newFixture(t, p, agent(name))
				resets := f.limitLikeGoWaku(rate.NewLimiter(15, 20))
				f.deliver(t, numbered(60, 10))
				f.Finish(time.Now().Add(patience))
				if f.lost.Load() != 0 || len(f.received) != 0 || resets.Load() > 20 {
					t.Errorf("%d lost, %d repeated and %d reset", f.lost.Load(), len(f.received), resets.Load())
				}
			})
		})
	}
}

// go-waku's limit is for a node, and so outlasts a connection.
func TestGoWakuThatHasNoBurstLeftLosesNothing(t *testing.T) {
	eachPairing(t, func(t *testing.T, p pairing) {
		f := newFixture(t, p, agent("go-waku"))
		limiter := rate.NewLimiter(15, 20)
		f.limitLikeGoWaku(limiter)
		limiter.ReserveN(time.Now(), 20)
		limiter.ReserveN(time.Now(), 3)
		f.deliver(t, numbered(10, 400<<10)) // A reset meets the write of one so large.
	})
}

func TestFinishWaitsForTheLastPushToBeSentAgain(t *testing.T) {
	eachPairing(t, func(t *testing.T, p pairing) {
		f := newFixture(t, p, agent("other"))
		f.limitLikeGoWaku(rate.NewLimiter(5, 1))
		_, err := f.pushAll(numbered(2, 10))
		check(t, err)
		f.Finish(time.Now().Add(patience))
		if len(f.received) != 2 {
			t.Errorf("%d of 2 pushes have arrived", len(f.received))
		}
	})
}

func TestPushThatIsAlwaysTurnedDownIsCountedAndHoldsUpNoOther(t *testing.T) {
	eachCourier(t, func(t *testing.T, p pairing, name string) {
		f := newFixture(t, p, agent(name))
		f.SetFirstCloseWait(patience)
		f.handle(f.readOne)
		f.deliver(t, numbered(1, 10))
		f.handle(func(s network.Stream) { _ = s.Reset() })
		_, _ = f.pushAll(numbered(1, 10)) // A reset may overtake the answer, and count as a refusal.
		f.awaitLost(t, 1)
		if tries := f.streams.Load() - 1; tries > 4 {
			t.Errorf("it was sent %d times", tries)
		}
		f.handle(f.readOne)
		f.deliver(t, numbered(3, 10))
	})
}

func TestClientThatResetsWhatItHasReadIsNotFlooded(t *testing.T) {
	t.Parallel()
	f := newFixture(t, ourYamux(), agent("other"))
	f.SetFirstCloseWait(patience)
	f.handle(func(s network.Stream) {
		f.read(s)
		_ = s.Reset()
	})
	_, err := f.pushAll(numbered(100, 10))
	check(t, err)
	f.awaitLost(t, 100)
	if got := len(f.received); got != 103 {
		t.Errorf("it read %d pushes, want one of the 100 four times", got)
	}
}

func TestPushTooLongForNwakuCostsItNoOther(t *testing.T) {
	for _, name := range []string{"logos-delivery-v0.38.1", "nwaku", "other"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			config := agent(name)
			config.Timeout = 5 * time.Second
			f := newFixture(t, ourYamux(), config)
			f.handle(f.readAll) // It closes the stream at a frame over its limit.
			_, err := f.pushAll(numbered(1, messages.LargestMessageSize-20))
			check(t, err)
			f.deliver(t, numbered(3, 10))
			f.awaitLost(t, 1)
		})
	}
}

func TestPushWithoutABodyIsCounted(t *testing.T) {
	t.Parallel()
	f := newFixture(t, ourYamux(), agent("wakurouter"))
	f.handle(f.readAll)
	pushes := numbered(3, 10)
	pushes[1].Body = nil
	_, err := f.pushAll(pushes)
	check(t, err)
	if first, second := next(t, f.received), next(t, f.received); first != "0" || second != "2" || f.lost.Load() != 1 {
		t.Errorf("pushes %s and %s came, and %d count as lost", first, second, f.lost.Load())
	}
}

func TestClientThatClosesItsSideFirstLosesNothing(t *testing.T) {
	eachCourier(t, func(t *testing.T, p pairing, name string) {
		f := newFixture(t, p, agent(name))
		f.handle(func(s network.Stream) {
			_ = s.CloseWrite()
			f.readOne(s)
		})
		f.deliver(t, numbered(5, 400<<10))
	})
}
