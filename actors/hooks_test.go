package actors

import (
	"context"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/actors/internal/observe"
	"github.com/wakurouter/wakurouter/messages"
)

func TestAHooksFailureNeedsNoCode(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		f := start(t, Config{Hooks: Hooks{Publish: func(request *messages.Publish) error {
			if string(request.Message.Payload) == "spam" {
				return &messages.Failure{Reason: "no spam"}
			}
			return messages.AsFailure(nil) // a nil pointer in an error that is not nil
		}}})
		_, err := f.tryPublish(message(chat, "spam"))
		wantFailure(t, err, messages.Code_CODE_FORBIDDEN, "no spam")
		f.publish(chat, "fine")
	})
}

func TestAnEventHooksPanicCostsOnlyItsEvent(t *testing.T) {
	var calls atomic.Int64
	f := start(t, Config{Hooks: Hooks{Event: func(*messages.Event) {
		calls.Add(1)
		panic("in a hook")
	}}})
	f.subscribe("a", chat)
	f.subscribe("b", chat)
	eventually(t, "both events", func() bool { return calls.Load() == 2 && f.logged("in a hook") })
}

func TestEventsWaitOnlySoFarForASlowHookAndAllComeBeforeTheStop(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		var heard atomic.Int64
		f := start(t, Config{Limits: Limits{FilterTTL: time.Hour}, Hooks: Hooks{Event: func(*messages.Event) {
			<-time.After(time.Millisecond)
			heard.Add(1)
		}}})
		f.subscribe("first", chat)
		pass(0) // the hook has this one in hand
		for i := range observe.MaxWaitingEvents + 3 {
			f.wiring.observer.Session(messages.Event_KIND_SESSION_STARTED, strconv.Itoa(i), "")
		}
		if err := f.Stop(context.Background()); err != nil {
			t.Fatal(err)
		}
		if dropped := f.metric("wakurouter_dropped_total", "event", "hook_too_slow"); dropped != 3 || heard.Load() != 1+4096 {
			t.Errorf("%v events were dropped, and %d heard", dropped, heard.Load())
		}
		pass(time.Minute)
	})
}

func TestANilRequestIsRefusedAndCrashesNothing(t *testing.T) {
	f := start(t, Config{Store: memoryStore(t), Hooks: Hooks{Query: func(query *messages.Query) error {
		t.Log(query.Peer)
		return nil
	}}})
	link, published := f.subscribe("phone", chat), make(chan error, 1)
	f.Publish(nil, func(_ *messages.Published, err error) { published <- err })
	wantFailure(t, <-published, messages.Code_CODE_INVALID_MESSAGE, "no message given")
	_, queryErr := f.Query(t.Context(), nil)
	for _, err := range []error{queryErr, f.Subscribe(t.Context(), link, nil), f.Unsubscribe(t.Context(), link, nil)} {
		wantFailure(t, err, messages.Code_CODE_BAD_REQUEST, "no request given")
	}
}
