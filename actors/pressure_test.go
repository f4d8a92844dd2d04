package actors

import (
	"errors"
	"strconv"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/messages"
)

func TestDeadLinksDoNotTakeAllTheRoomForCatchingUp(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		const dead = 5
		f, sent := start(t, Config{Store: &listStore{}}), numbered(100, 100_000)
		for i := range dead + 1 {
			f.phone(strconv.Itoa(i), chat).hangUp(nil)
		}
		pass(time.Second)
		f.publish(chat, sent...)
		for i := range dead {
			link := newPhoneLink(strconv.Itoa(i))
			link.die()
			f.Resume(link)
		}
		pass(time.Second)
		f.comeBack(strconv.Itoa(dead)).want(t, sent...)
		pass(repeatWindow)
	})
}

func TestAFloodOfEphemeralMessagesCostsOnlyThoseWhoWaitForThem(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		f := start(t, Config{Store: &listStore{}, Limits: Limits{QueueBytes: 1 << 20}})
		busy := f.subscribe("busy, on a link that does not confirm", chat).stall()
		f.phone("flooded", "typing").hangUp(nil)
		f.publish(chat, "1", "2")
		pass(time.Second)
		for _, payload := range numbered(20, 50_000) {
			if _, err := f.tryPublish(&messages.WakuMessage{ContentTopic: "typing", Payload: []byte(payload), Ephemeral: true}); err != nil {
				t.Fatal(err)
			}
		}
		f.wantEnded("flooded", "memory_pressure")
		if pass(time.Second); busy.ctx.Err() != nil {
			t.Error("a peer was cut off, though history has all that it is owed")
		}
	})
}

func TestAPeerThatHistoryKeepsWaitingIsNotCalledSlow(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		f := start(t, Config{Store: &listStore{readErr: errors.New("injected fault")}, Limits: Limits{FilterTTL: time.Minute}})
		f.phone("phone", chat).hangUp(nil)
		pass(time.Second)
		f.publish(chat, "1")
		back := f.comeBack("phone")
		pass(2 * time.Minute)
		back.wantClosed(t, messages.CloseHistoryGap)
		f.wantEnded("phone", "history_gap")
	})
}

func TestARefusedSubscribeDisplacesNobody(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		f := start(t, Config{Limits: Limits{Subscribers: 1}})
		f.phone("away", chat).hangUp(nil)
		pass(time.Second)
		request := &messages.Subscribe{Dialect: messages.Dialect_DIALECT_FILTER, PubsubTopic: "/waku/2/rs/9/9", ContentTopics: []string{chat}}
		if f.Subscribe(t.Context(), newPhoneLink("lost"), request) == nil {
			t.Error("a topic that is not served was taken")
		}
		f.comeBack("away")
	})
}
