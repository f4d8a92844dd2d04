package push_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/wakurouter/wakurouter/messages"
)

// tally plays a session's outbox.
type tally struct {
	mu             sync.Mutex
	received, sent int
	again, refused bool
	changed        chan struct{}
}

func (c *tally) change(do func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	do()
	select {
	case c.changed <- struct{}{}:
	default:
	}
}

func (c *tally) Received(pushes int) { c.change(func() { c.received += pushes }) }

func (c *tally) SendAgain() { c.change(func() { c.again = true }) }

func (c *tally) Refused() { c.change(func() { c.refused = true }) }

func (c *tally) isRefused() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.refused
}

func (c *tally) state() (received int, again bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.received, c.again
}

func (f *fixture) track() *tally {
	c := &tally{changed: make(chan struct{}, 1)}
	f.Track(c)
	return c
}

// confirmAll pushes until the link has confirmed all, sending again when it asks, or until it ends.
func (f *fixture) confirmAll(t *testing.T, pushes []messages.Push) error {
	t.Helper()
	for c := f.track(); ; {
		switch received, again := c.state(); {
		case f.Context().Err() != nil:
			return context.Cause(f.Context())
		case c.isRefused():
			return messages.CloseRefused
		case received == len(pushes):
			return nil
		case again:
			pushes, c = pushes[received:], f.track()
		case c.sent < len(pushes):
			sent, err := f.Push(pushes[c.sent:])
			if c.sent += sent; err != nil {
				return err
			}
		default:
			select {
			case <-c.changed:
			case <-f.Context().Done():
			case <-time.After(patience):
				t.Fatalf("%d of %d pushes are confirmed", received, len(pushes))
			}
		}
	}
}

func (f *fixture) wantReceived(t *testing.T, count int, inOrder bool) {
	t.Helper()
	var got, want []string
	for i := range count {
		got, want = append(got, next(t, f.received)), append(want, fmt.Sprint(i))
	}
	if !inOrder {
		slices.Sort(got)
		slices.Sort(want)
	}
	if !slices.Equal(got, want) || len(f.received) > 0 {
		t.Errorf("the client got %v, and %d more", got, len(f.received))
	}
}

func TestEveryKindOfClientConfirmsItsPushes(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		agent   string
		handler func(*fixture, network.Stream)
	}{
		"a kept stream":                {"js-waku", (*fixture).readAll},
		"a stream each":                {"other", (*fixture).readOne},
		"streams that it never closes": {"other", func(f *fixture, s network.Stream) { f.read(s) }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			eachPairing(t, func(t *testing.T, p pairing) {
				f := newFixture(t, p, agent(c.agent))
				f.handle(func(s network.Stream) { c.handler(f, s) })
				check(t, f.confirmAll(t, numbered(20, 1000)))
				f.wantReceived(t, 20, c.agent == "js-waku")
			})
		})
	}
}

func TestAPushIsNotConfirmedWhileAClientThatClosesItsStreamsHasNotReadIt(t *testing.T) {
	t.Parallel()
	eachPairing(t, func(t *testing.T, p pairing) {
		f, turn := newFixture(t, p, agent("other")), make(chan struct{}, 1)
		f.handle(func(s network.Stream) {
			<-turn
			f.readOne(s)
		})
		pushes := numbered(2, 10)
		turn <- struct{}{}
		check(t, f.confirmAll(t, pushes[:1]))
		c := f.track()
		_, err := f.Push(pushes[1:])
		check(t, err)
		f.Hurry()
		select {
		case <-c.changed:
			t.Error("it is confirmed")
		case <-time.After(messages.ConfirmWithin + time.Second):
		}
		close(turn)
		next(t, c.changed)
	})
}

func TestWhatAClientLeftUnreadOnAKeptStreamGoesAgain(t *testing.T) {
	t.Parallel()
	eachPairing(t, func(t *testing.T, p pairing) {
		f, first := newFixture(t, p, agent("logos-delivery")), atomic.Bool{}
		f.handle(func(s network.Stream) {
			if first.CompareAndSwap(false, true) {
				f.readOne(s)
			} else {
				f.readAll(s)
			}
		})
		check(t, f.confirmAll(t, numbered(5, 10)))
		f.wantReceived(t, 5, true)
	})
}

// go-waku turns down the pushes that cross its unsubscribe, and may then subscribe again.
func TestAPushTurnedDownForGoodEndsItsCountAndNotTheNext(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"other", "logos-delivery"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			eachPairing(t, func(t *testing.T, p pairing) {
				f := newFixture(t, p, agent(name))
				f.SetFirstCloseWait(patience)
				f.handle(func(s network.Stream) {
					_, _ = s.Read(make([]byte, 1))
					_ = s.Reset()
				})
				if err := f.confirmAll(t, numbered(1, 10)); !errors.Is(err, messages.CloseRefused) || f.lost.Load() != 1 {
					t.Errorf("the link reports %v, and %d pushes count as lost", err, f.lost.Load())
				}
				f.handle(f.readAll)
				check(t, f.confirmAll(t, numbered(3, 10)))
				f.wantReceived(t, 3, false)
			})
		})
	}
}

func TestAnAnswerConfirmsNothingIfTheConnectionEndsBeforeItsPushesCouldBeRead(t *testing.T) {
	t.Parallel()
	f, unread := newFixture(t, ourYamux(), agent("js-waku")), make(chan struct{})
	defer close(unread)
	f.handle(func(network.Stream) { <-unread })
	f.SetReadTime(patience)
	c := f.track()
	_, err := f.Push(numbered(1, 10))
	check(t, err)
	f.Hurry()
	f.AwaitAnswer()
	check(t, f.client.Close())
	next(t, f.Context().Done())
	if received, _ := c.state(); received != 0 {
		t.Error("a push is confirmed that go-yamux has thrown away")
	}
}

func TestMuchDataOnAKeptStreamIsConfirmedWithoutTheTimer(t *testing.T) {
	t.Parallel()
	f := newFixture(t, ourYamux(), agent("wakurouter"))
	f.handle(f.readAll)
	c := f.track()
	_, err := f.pushAll(numbered(1, 300<<10))
	check(t, err)
	f.StopConfirmTimer()
	next(t, c.changed)
	if received, _ := c.state(); received != 1 {
		t.Errorf("%d pushes are confirmed", received)
	}
}
