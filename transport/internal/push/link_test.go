package push_test

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"golang.org/x/time/rate"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/mux"
	"github.com/wakurouter/wakurouter/transport/internal/push"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

func TestUnknownClientGetsAStreamPerPush(t *testing.T) {
	eachPairing(t, func(t *testing.T, p pairing) {
		f := newFixture(t, p, agent("other"))
		f.handle(f.readOne)
		small, large := numbered(500, 1<<10), numbered(10, messages.MaxMessageSize-20)
		f.deliver(t, small)
		f.deliver(t, large)
		want := uint64(0)
		for _, one := range append(small, large...) {
			want += uint64(len(one.Body))
		}
		if pushes, bytes := f.Usage(); pushes != 510 || bytes != want || f.streams.Load() != 510 || f.lost.Load() != 0 {
			t.Errorf("%d pushes of %d bytes on %d streams, %d lost; want 510 of %d", pushes, bytes, f.streams.Load(), f.lost.Load(), want)
		}
	})
}

func TestLoopingClientKeepsOneStreamInOrder(t *testing.T) {
	eachPairing(t, func(t *testing.T, p pairing) {
		f := newFixture(t, p, agent("js-waku"))
		f.handle(f.readAll)
		for _, pushes := range [][]messages.Push{numbered(2000, 1<<10), numbered(20, messages.MaxMessageSize-20)} {
			for i, topic := range f.deliver(t, pushes) {
				if topic != fmt.Sprint(i) {
					t.Fatalf("push %s came in place %d", topic, i)
				}
			}
		}
		if f.streams.Load() != 1 {
			t.Errorf("%d streams", f.streams.Load())
		}
	})
}

func TestOldNwakuNeverHasTenStreamsOpen(t *testing.T) {
	eachPairing(t, func(t *testing.T, p pairing) {
		f := newFixture(t, p, agent("nwaku-v0.34.0"))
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
}

func TestGoWakuIsPacedFromBeforeItIsIdentified(t *testing.T) {
	t.Parallel()
	var asked atomic.Int32
	f := newFixture(t, ourYamux(), push.Config{Agent: func() string {
		if asked.Add(1) < 6 {
			return ""
		}
		return "go-waku"
	}})
	limiter := rate.NewLimiter(15, 20)
	f.handle(func(s network.Stream) {
		if !limiter.Allow() {
			t.Error("go-waku would have reset a push")
		}
		f.readOne(s)
	})
	f.deliver(t, numbered(50, 10))
}

func TestClientThatDropsPushesIsPacedFromThenOn(t *testing.T) {
	eachPairing(t, func(t *testing.T, p pairing) {
		f := newFixture(t, p, agent("renamed"))
		f.handle(func(s network.Stream) {
			if f.streams.Load() > 1 && f.lost.Load() < 3 {
				_ = s.Reset()
			} else {
				f.readOne(s)
			}
		})
		f.deliver(t, numbered(1, 10))
		for f.lost.Load() < 3 {
			_, _ = f.pushAll(numbered(1, 10)) // A reset may overtake the answer, and count as a refusal.
		}
		began := time.Now()
		for left := 7; left > 0; {
			sent, _ := f.pushAll(numbered(left, 10))
			left -= sent
		}
		if took := time.Since(began); took < 6*time.Second/15 {
			t.Errorf("7 pushes took only %v", took)
		}
	})
}

func TestClientThatNeverClosesLosesNothing(t *testing.T) {
	eachPairing(t, func(t *testing.T, p pairing) {
		f := newFixture(t, p, agent("other"))
		f.handle(func(s network.Stream) { f.read(s) })
		f.deliver(t, numbered(40, 10))
	})
}

func TestKeptStreamThatTheClientGivesUpIsReplaced(t *testing.T) {
	eachPairing(t, func(t *testing.T, p pairing) {
		f := newFixture(t, p, agent("nwaku-v0.36.0"))
		f.handle(func(s network.Stream) {
			if f.streams.Load() > 1 {
				f.readAll(s)
			}
			_ = s.Close()
		})
		// What is sent before the news of the close arrives is lost.
		for tick := time.Tick(time.Millisecond); len(f.received) == 0; <-tick {
			_, err := f.pushAll(numbered(1, 10))
			if err != nil && f.streams.Load() > 1 {
				t.Fatal(err)
			}
		}
	})
}

func TestRefusalCostsNoPush(t *testing.T) {
	for _, name := range []string{"other", "js-waku"} {
		t.Run(name, func(t *testing.T) {
			eachPairing(t, func(t *testing.T, p pairing) {
				f := newFixture(t, p, agent(name))
				if sent, err := f.Push(numbered(5, 10)); sent != 0 || !errors.Is(err, mux.ErrRefused) || f.lost.Load() != 0 {
					t.Fatalf("sent %d and lost %d: %v", sent, f.lost.Load(), err)
				}
				f.handle(f.readAll)
				f.deliver(t, numbered(5, 10))
			})
		})
	}
}

func TestLaterRefusalIsNoticed(t *testing.T) {
	eachPairing(t, func(t *testing.T, p pairing) {
		f := newFixture(t, p, agent("other"))
		f.handle(f.readOne)
		f.deliver(t, numbered(1, 10))
		f.client.RemoveStreamHandler(wire.FilterPushID)
		if sent, err := f.pushAll(numbered(100, 10)); sent > 32 || err == nil || f.lost.Load() == 0 {
			t.Fatalf("sent %d and lost %d: %v", sent, f.lost.Load(), err)
		}
	})
}

func TestClientThatStopsReadingIsStalled(t *testing.T) {
	for _, name := range []string{"other", "js-waku"} {
		t.Run(name, func(t *testing.T) {
			eachPairing(t, func(t *testing.T, p pairing) {
				config := agent(name)
				config.Timeout = 2 * time.Second
				f := newFixture(t, p, config)
				f.handle(func(s network.Stream) {
					if f.streams.Load() == 1 && name == "other" {
						f.readOne(s)
					}
				})
				if name == "other" {
					f.deliver(t, numbered(1, 10))
				}
				if sent, err := f.pushAll(slices.Repeat(numbered(1, 100<<10), 300)); !errors.Is(err, messages.CloseStalled) {
					t.Fatalf("sent %d: %v", sent, err)
				}
			})
		})
	}
}

func TestHoldKeepsPushesBack(t *testing.T) {
	t.Parallel()
	f := newFixture(t, ourYamux(), agent("other"))
	var replied atomic.Bool
	f.handle(func(s network.Stream) {
		if !replied.Load() {
			t.Error("a push overtook the reply")
		}
		f.readOne(s)
	})
	first, second := f.Hold(), f.Hold()
	first()
	first()
	time.AfterFunc(200*time.Millisecond, func() {
		replied.Store(true)
		second()
	})
	f.deliver(t, numbered(3, 10))
}

func TestCloseNamesItsReasonAndEndsAPush(t *testing.T) {
	t.Parallel()
	f := newFixture(t, ourYamux(), agent("js-waku"))
	ended := make(chan error, 1)
	f.handle(func(s network.Stream) {
		f.Close(messages.CloseSlowConsumer)
		for f.read(s) {
		}
		_, err := s.Write([]byte{0})
		ended <- err
	})
	if _, err := f.pushAll(slices.Repeat(numbered(1, 100<<10), 100)); err == nil || f.Context().Err() == nil {
		t.Errorf("the link lives on: %v", err)
	}
	err := next(t, ended)
	if cause, ok := errors.AsType[*network.ConnError](err); !ok || push.ReasonOf(cause.ErrorCode) != messages.CloseSlowConsumer {
		t.Errorf("the client saw %v", err)
	}
}
