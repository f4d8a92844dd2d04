package push_test

import (
	"fmt"
	"io"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/push"
)

func TestKeptStreamThatTheClientGivesUpIsReplacedAndCounted(t *testing.T) {
	eachPairing(t, func(t *testing.T, p pairing) {
		f := newFixture(t, p, agent("nwaku-v0.36.0"))
		f.handle(func(s network.Stream) {
			if f.streams.Load() > 1 {
				f.readAll(s)
			} else {
				_, _ = s.Read(make([]byte, 1))
			}
			_ = s.Close()
		})
		// What is sent before the news of the close arrives is lost.
		for tick := time.Tick(time.Millisecond); len(f.received) == 0; <-tick {
			_, err := f.pushAll(numbered(1, 10))
			check(t, err)
		}
		f.awaitLost(t, 1)
	})
}

func TestKeptStreamThatNobodyReadsIsReplaced(t *testing.T) {
	eachPairing(t, func(t *testing.T, p pairing) {
		config := agent("js-waku")
		config.Renewal = 50 * time.Millisecond
		f := newFixture(t, p, config)
		f.handle(func(s network.Stream) { // As js-waku does, it closes no stream.
			if f.streams.Load() > 1 {
				f.read(s)
			}
			_, _ = io.Copy(io.Discard, s)
		})
		_, err := f.pushAll(numbered(1, 10))
		check(t, err)
		<-time.After(config.Renewal)
		f.deliver(t, numbered(1, 10))
	})
}

// renewsAlways has each write go on a new kept stream.
func renewsAlways() push.Config {
	return push.Config{Profiles: map[string]string{"": push.Kept}, Renewal: time.Nanosecond}
}

func (f *fixture) readSlowly(s io.ReadCloser, each time.Duration) {
	for f.read(s) {
		<-time.After(each)
	}
	_ = s.Close()
}

func TestRenewalKeepsTheOrderOfASlowClient(t *testing.T) {
	eachPairing(t, func(t *testing.T, p pairing) {
		f := newFixture(t, p, renewsAlways())
		f.SetFirstCloseWait(patience)
		f.handle(func(s network.Stream) { f.readSlowly(s, 100*time.Microsecond) })
		for i, topic := range f.deliver(t, numbered(640, 10)) {
			if topic != fmt.Sprint(i) {
				t.Fatalf("push %s came in place %d", topic, i)
			}
		}
		if f.streams.Load() < 10 || f.lost.Load() != 0 {
			t.Errorf("%d streams, and %d pushes lost", f.streams.Load(), f.lost.Load())
		}
	})
}

func TestTheFirstRenewalGivesASlowClientASecond(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const count, each = 10, 99 * time.Millisecond
		client := &fixture{received: make(chan string, count+1)}
		f := newPipedFixture(t, renewsAlways(), func(s network.MuxedStream) { client.readSlowly(s, each) })
		pushes := numbered(count+1, 10)
		for _, batch := range [][]messages.Push{pushes[:count], pushes[count:]} {
			_, err := f.pushAll(batch)
			check(t, err)
			time.Sleep(time.Millisecond)
		}
		client.wantReceived(t, len(pushes), true)
		time.Sleep(time.Second) // for the client's last pause
	})
}

func TestNoPushGoesOnAStreamThatNimLibp2pMayResetAsIdle(t *testing.T) {
	eachPairing(t, func(t *testing.T, p pairing) {
		f := newFixture(t, p, agent("nwaku-v0.37.1"))
		f.handle(f.readAll)
		for _, step := range []struct {
			idle    time.Duration
			streams int32
		}{{3 * time.Minute, 1}, {299 * time.Second, 1}, {0, 2}} {
			f.deliver(t, numbered(1, 10))
			if f.streams.Load() != step.streams || f.lost.Load() != 0 {
				t.Fatalf("%d streams and %d lost, want %d and none", f.streams.Load(), f.lost.Load(), step.streams)
			}
			f.Idle(step.idle)
		}
	})
}
