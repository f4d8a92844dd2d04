package push_test

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/mux"
	"github.com/wakurouter/wakurouter/transport/internal/push"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

func TestOneFrameClientGetsAStreamPerPush(t *testing.T) {
	eachCourier(t, func(t *testing.T, p pairing, name string) {
		f := newFixture(t, p, agent(name))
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

func TestClientThatNeverClosesLosesNothing(t *testing.T) {
	eachCourier(t, func(t *testing.T, p pairing, name string) {
		f := newFixture(t, p, agent(name))
		f.handle(func(s network.Stream) { f.read(s) })
		f.deliver(t, numbered(40, 10))
	})
}

func TestRefusalCostsNoPush(t *testing.T) {
	for _, name := range []string{"other", "light-peer", "js-waku"} {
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
	eachCourier(t, func(t *testing.T, p pairing, name string) {
		f := newFixture(t, p, agent(name))
		f.handle(f.readOne)
		f.deliver(t, numbered(1, 10))
		f.client.RemoveStreamHandler(wire.FilterPushID)
		sent, err := f.pushAll(numbered(100, 10))
		if sent > 33 || err == nil {
			t.Fatalf("sent %d: %v", sent, err)
		}
		f.awaitLost(t, sent)
	})
}

func TestClientThatStopsReadingIsStalled(t *testing.T) {
	for _, name := range []string{"other", "light-peer", "js-waku"} {
		t.Run(name, func(t *testing.T) {
			eachPairing(t, func(t *testing.T, p pairing) {
				config := agent(name)
				config.Timeout = 2 * time.Second
				f := newFixture(t, p, config)
				f.handle(func(s network.Stream) {
					if f.streams.Load() == 1 && name != "js-waku" {
						f.readOne(s)
					}
				})
				if name != "js-waku" {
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
