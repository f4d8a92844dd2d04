package actors

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/peers"
	"github.com/wakurouter/wakurouter/actors/internal/supervise"
	"github.com/wakurouter/wakurouter/messages"
)

func inVirtualTime(t *testing.T, test func(*testing.T)) {
	synctest.Test(t, func(t *testing.T) {
		t.Cleanup(func() { pass(time.Second) }) // a dead letter leaves protoactor a goroutine for that long
		test(t)
	})
}

// pass lets virtual time go by, and every actor finish what that started.
func pass(d time.Duration) {
	pause(d)
	synctest.Wait()
}

// pause uses no timer's channel. In virtual time one that is due at once runs on its reader's
// thread, and all of a bubble's timers share one context of the race detector, which can then crash.
func pause(d time.Duration) { time.Sleep(d) }

func TestAPushIsEncodedOnceForAllItsPeers(t *testing.T) {
	var encodings atomic.Int64
	f := start(t, Config{Encode: func(_ messages.Dialect, entry *messages.Entry) []byte {
		encodings.Add(1)
		return entry.Message.Payload
	}})
	var links []*testLink
	for i := range 100 {
		links = append(links, f.subscribe(strconv.Itoa(i), chat))
	}
	f.publish(chat, "a", "b")
	f.publish("/app/1/unwanted/proto", "c")
	for _, link := range links {
		link.want(t, "a", "b")
	}
	if encodings.Load() != 2 {
		t.Errorf("%d encodings for two messages", encodings.Load())
	}
	eventually(t, "the budget to be returned", func() bool { return f.Status().QueuedBytes == 0 })
}

func TestTheTTLRunsFromTheLossOfTheLink(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		f := start(t, Config{Limits: Limits{FilterTTL: time.Minute}})
		first := f.subscribe("phone", chat)
		pass(time.Hour)
		first.hangUp(nil)
		f.publish(chat, "1", "2")
		pass(59 * time.Second)

		second := newTestLink("phone")
		f.Resume(second)
		second.want(t, "1", "2")
		pass(time.Hour) // the first deadline is void
		second.hangUp(nil)
		f.publish(chat, "3")
		pass(59 * time.Second)
		if len(f.Subscribers()) != 1 {
			t.Fatal("the subscription went before its TTL")
		}
		pass(2 * time.Second)
		wantFailure(t, f.Ping(t.Context(), newTestLink("phone")), messages.Code_CODE_NOT_FOUND, "")
		f.awaitEvent(messages.Event_KIND_SESSION_EXPIRED, "phone", "")
		f.awaitEvent(messages.Event_KIND_PUSHES_DROPPED, "phone", "expired")
		if status := f.Status(); status.QueuedBytes != 0 || f.row(peers.SessionKind).Count+f.row(peers.SubscriptionKind).Count != 0 {
			t.Errorf("left behind: %v", status)
		}
	})
}

func TestARepeatIsPushedAgainOnlyAfterTenMinutes(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		f := start(t, Config{})
		link, undated := f.subscribe("phone", chat), &messages.WakuMessage{ContentTopic: chat, Payload: []byte("ping")}
		for i, wantRepeat := range []bool{false, true, false} {
			if published, err := f.tryPublish(undated); err != nil || published.Repeat != wantRepeat {
				t.Fatalf("publish %d: %v, %v", i, published, err)
			}
			pass(6 * time.Minute)
		}
		link.want(t, "ping", "ping")
	})
}

func TestAStuckLinkGivesWayToThePeersNewOne(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		f := start(t, Config{})
		dead := f.subscribe("phone", chat).stall()
		f.publish(chat, "1", "2")
		eventually(t, "the write to block", dead.isBlocked)
		alive := newTestLink("phone")
		if err := f.Ping(t.Context(), alive); err != nil {
			t.Fatal(err)
		}
		alive.want(t, "1", "2")
		dead.wantClosed(t, messages.CloseSuperseded)
	})
}

func TestAPeerThatStopsReadingIsCutOffAlone(t *testing.T) {
	f := start(t, Config{Limits: Limits{PeerQueueBytes: 10_000}})
	reader := f.subscribe("reader", chat)
	var stalled []*testLink
	for i := range 50 { // far more than there are processors
		stalled = append(stalled, f.subscribe(strconv.Itoa(i), chat).stall())
	}
	var sent []string
	for i := range 12 {
		sent = append(sent, fmt.Sprintf("%-1000d", i))
		f.publish(chat, sent[i])
		reader.want(t, sent...)
	}
	for _, link := range stalled {
		link.wantClosed(t, messages.CloseSlowConsumer)
		f.awaitEvent(messages.Event_KIND_SESSION_ENDED, link.peer, "slow_consumer")
		wantFailure(t, f.Ping(t.Context(), newTestLink(link.peer)), messages.Code_CODE_NOT_FOUND, "")
	}
	eventually(t, "the budget to be returned", func() bool { return f.Status().QueuedBytes == 0 })

	back := f.subscribe("0", chat)
	f.publish(chat, "welcome back")
	back.want(t, "welcome back")
}

func TestTheTotalBudgetCostsThoseFurthestBehind(t *testing.T) {
	const limit, size = 4 << 20, 150 << 10
	f := start(t, Config{Limits: Limits{QueueBytes: limit}})
	reader := f.subscribe("reader", "0", "1", "2", "3")
	var stalled []*testLink
	for i := range 4 {
		stalled = append(stalled, f.subscribe("stalled"+strconv.Itoa(i), strconv.Itoa(i)).stall())
	}
	for i := range 100 {
		f.publish(strconv.Itoa(i%4), strings.Repeat("x", size-100))
		eventually(t, "the reader", func() bool { return len(reader.received()) == i+1 })
		if held := f.Status().QueuedBytes; held > limit {
			t.Fatalf("%d bytes are queued", held)
		}
	}
	for _, link := range stalled {
		link.wantClosed(t, messages.CloseMemoryPressure)
	}
}

func TestSubscriptionLimits(t *testing.T) {
	f := start(t, Config{Limits: Limits{Subscribers: 2, PeerCriteria: 3, Criteria: 4}})
	a := f.subscribe("a", "1", "2", "3")
	wantFailure(t, f.trySubscribe(a, "3", "4"), messages.Code_CODE_UNAVAILABLE, "at most 3")
	if err := f.trySubscribe(a, "1", "2"); err != nil {
		t.Errorf("a refresh counts against the limit: %v", err)
	}
	b := f.subscribe("b", "1")
	wantFailure(t, f.trySubscribe(b, "2"), messages.Code_CODE_UNAVAILABLE, "at most 4 criteria")
	wantFailure(t, f.trySubscribe(newTestLink("c"), "1"), messages.Code_CODE_UNAVAILABLE, "at most 2 subscribers")

	if err := f.Unsubscribe(t.Context(), a, &messages.Unsubscribe{Dialect: messages.Dialect_DIALECT_FILTER}); err != nil {
		t.Fatal(err)
	}
	eventually(t, "a's place to come free", func() bool { return f.trySubscribe(newTestLink("c"), "1", "2", "3") == nil })
}

func TestASubscribeRightAfterTheLastUnsubscribeHolds(t *testing.T) {
	f := start(t, Config{})
	link := newTestLink("phone")
	for i := range 500 {
		if err := f.trySubscribe(link, chat); err != nil {
			t.Fatal(err)
		}
		f.publish(chat, strconv.Itoa(i))
		eventually(t, "the push", func() bool { return len(link.received()) == i+1 })
		if err := f.Unsubscribe(t.Context(), link, &messages.Unsubscribe{Dialect: messages.Dialect_DIALECT_FILTER}); err != nil {
			t.Fatal(err)
		}
	}
}

func TestADrainSendsWhatWaitsAndRefusesMore(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		f := start(t, Config{})
		reader, stalled := f.subscribe("reader", chat), f.subscribe("stalled", chat).stall()
		var answered atomic.Int64
		for i := range 100 {
			f.Publish(&messages.Publish{PubsubTopic: shard0, Message: message(chat, strconv.Itoa(i))}, func(_ *messages.Published, err error) {
				if err == nil {
					answered.Add(1)
				}
			})
		}
		f.Drain(context.Background())
		if answered.Load() != 100 || len(reader.received()) != 100 {
			t.Errorf("%d answered and %d pushed, of 100", answered.Load(), len(reader.received()))
		}
		_, err := f.tryPublish(message(chat, "late"))
		wantFailure(t, err, messages.Code_CODE_UNAVAILABLE, "shutting down")
		if err := f.Stop(context.Background()); err != nil || f.Err() != nil {
			t.Fatal(err, f.Err())
		}
		stalled.wantClosed(t, messages.CloseShutdown)
	})
}

// gatedLink takes nothing until its gate is closed.
type gatedLink struct {
	*testLink
	gate chan struct{}
}

func (l gatedLink) Push(pushes []messages.Push) (int, error) {
	select {
	case <-l.gate:
	case <-l.ctx.Done():
	}
	return l.testLink.Push(pushes)
}

func TestAPeerThatReturnsToAFullOutboxHasRoomToCatchUp(t *testing.T) {
	large := func(names ...string) (payloads []string) {
		for _, name := range names {
			payloads = append(payloads, fmt.Sprintf("%-1000s", name))
		}
		return payloads
	}
	inVirtualTime(t, func(t *testing.T) {
		f := start(t, Config{Limits: Limits{PeerQueueBytes: 2500}})
		f.subscribe("phone", chat).hangUp(nil)
		f.subscribe("stalled", chat).hangUp(nil)
		pass(time.Second)
		f.publish(chat, large("1", "2")...)

		back, stalled := gatedLink{newTestLink("phone"), make(chan struct{})}, newTestLink("stalled").stall()
		f.Resume(back)
		f.Resume(stalled)
		pass(time.Second)
		f.publish(chat, large("3", "4")...)
		close(back.gate)
		back.want(t, large("1", "2", "3", "4")...)
		pass(time.Second)
		f.publish(chat, large("5")...)
		stalled.wantClosed(t, messages.CloseSlowConsumer)
	})
}

func TestALateRequestFromADeadLinkLeavesPushesOnTheLiveOne(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		f := start(t, Config{})
		alive, dead := f.subscribe("phone", chat), newTestLink("phone")
		dead.hangUp(nil)
		if err := f.Ping(t.Context(), dead); err != nil {
			t.Fatal(err)
		}
		f.publish(chat, "1")
		alive.want(t, "1")
	})
}

func TestAnUnsubscribeAsksOnlyTheSubscriptionsThatItConcerns(t *testing.T) {
	const legacy = messages.Dialect_DIALECT_LEGACY_FILTER
	f, link := start(t, Config{}), newTestLink("phone")
	for i := range 100 {
		id := strconv.Itoa(i)
		if err := f.Subscribe(t.Context(), link, &messages.Subscribe{Dialect: legacy, Id: id, ContentTopics: []string{id}}); err != nil {
			t.Fatal(err)
		}
	}
	var asked atomic.Int64
	f.wiring.supervisor.Intercept(func(_ *supervise.Kind, m proto.Message) {
		if _, is := m.(*messages.Unsubscribe); is {
			asked.Add(1)
		}
	})
	err := f.Unsubscribe(t.Context(), link, &messages.Unsubscribe{Dialect: legacy, Id: "fresh", ContentTopics: []string{"7"}})
	if left := f.wiring.roster.Criteria(); err != nil || asked.Load() != 1 || left != 99 {
		t.Errorf("asked %d subscriptions and left %d: %v", asked.Load(), left, err)
	}
}
