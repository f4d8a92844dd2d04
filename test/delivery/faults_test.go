//go:build unix

package delivery

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/test/pgtest"
)

func TestWhatADeadLinkSwallowsComesOnTheNext(t *testing.T) {
	t.Parallel()
	s := newScene(t)
	s.warmUp()
	s.link.BlackHole()
	missed := s.publish("swallowed", 50, 0)
	s.comeBack()
	s.wantWhole(missed)
}

func TestALinkThatDiedWhileIdleDoesNotKeepThePushes(t *testing.T) {
	t.Parallel()
	s := newScene(t, "--push-timeout", "1h")
	s.link.BlackHole()
	s.comeBack()
	s.wantWhole(s.publish("after the return", 5, 0))
}

func TestAnAbsentPeerGetsMoreThanItsQueueHolds(t *testing.T) {
	t.Parallel()
	s := newScene(t)
	s.warmUp()
	s.leave()
	missed := s.publish("missed", 200, 100_000)
	s.comeBack()
	s.wantWhole(missed)
}

func TestAPacedPeerGetsABurstBeyondItsQueue(t *testing.T) {
	t.Parallel()
	s := newScene(t)
	s.wantWhole(s.publish("burst", 100, 140<<10))
	if connections := s.link.Connections(); connections != len(s.subscribers) {
		t.Errorf("%d subscribers needed %d connections", len(s.subscribers), connections)
	}
}

func TestSubscriptionsOutliveTheProcess(t *testing.T) {
	t.Parallel()
	for store, flags := range stores {
		for signal, end := range harness.Ends {
			t.Run(store+" "+signal, func(t *testing.T) {
				t.Parallel()
				s := newScene(t, flags(t)...)
				s.warmUp()
				s.link.BlackHole()
				before := s.publish("before", 20, 0)
				end(t, s.node)
				s.startAgain()
				between := s.publish("between", 20, 0)
				end(t, s.node) // a position that was restored must last too
				s.startAgain()
				after := s.publish("after", 20, 0)
				s.comeBack()
				s.wantWhole(slices.Concat(before, between, after))
			})
		}
	}
}

var stores = map[string]func(*testing.T) []string{
	"embedded":   func(*testing.T) []string { return nil },
	"PostgreSQL": func(t *testing.T) []string { return []string{"--store", pgtest.Start(t).NewDatabase(t)} },
}

func TestBackfillBetweenRunsPushesNoOldHistory(t *testing.T) {
	t.Parallel()
	const age = 2 * time.Hour
	source, old := harness.Embed(t, supervisor.Config{}), harness.Labels("old", 30)
	for _, label := range old {
		message := &messages.WakuMessage{ContentTopic: chat.Content, Payload: []byte(label), Timestamp: time.Now().Add(-age).UnixNano()}
		if _, err := source.Publish(t.Context(), chat.Pubsub, message); err != nil {
			t.Fatal(err)
		}
	}
	for store, flags := range stores {
		t.Run(store, func(t *testing.T) {
			t.Parallel()
			flags := flags(t)
			s := newScene(t, flags...)
			s.leave()
			missed := s.publish("missed", 10, 0)
			s.node.Terminate(t)
			backfill := harness.Run(t, append([]string{"backfill", "--json", "--node", source.Addrs()[0], "--data-dir", s.node.DataDir}, flags...)...)
			if code := backfill.Wait(t); code != 0 || !strings.Contains(backfill.Stdout(), `"copied":30`) {
				t.Fatalf("backfill exited with %d: %s", code, backfill.Stdout())
			}
			s.startAgain()
			s.comeBack()
			s.wantWhole(missed)
			s.each(func(p *harness.Subscriber) {
				if got := p.Among(old); len(got) > 0 {
					t.Errorf("old history was pushed: %q", got)
				}
			})
		})
	}
}
