package stamp

import (
	"context"
	"errors"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/wakurouter/wakurouter/messages"
)

// stampOf checks what every stamp must be.
func stampOf(t *testing.T, payload string) int64 {
	t.Helper()
	original := &messages.WakuMessage{ContentTopic: "/a/1/b/c", Payload: []byte(payload)}
	at, err := Send(t.Context(), original, func(m *messages.WakuMessage) (int64, error) {
		if now := time.Now().UnixNano(); m.Timestamp%1e6 != 0 || m.Timestamp > now || m.Timestamp <= now-1e6 {
			t.Errorf("stamped %d at %d", m.Timestamp, now)
		}
		return m.Timestamp, nil
	})
	if err != nil || original.Timestamp != 0 {
		t.Errorf("got %v, and the caller's message has the time %d", err, original.Timestamp)
	}
	return at
}

func TestABurstWaitsOnlyWhereItsMessagesAreEqual(t *testing.T) {
	const count = 3000
	for wantTimes, payloadOf := range map[int]func(int) string{1: strconv.Itoa, count: func(int) string { return "ok" }} {
		synctest.Test(t, func(t *testing.T) {
			<-time.After(123 * time.Microsecond)
			var calls sync.WaitGroup
			stamps := make([]int64, count)
			for i := range stamps {
				calls.Go(func() { stamps[i] = stampOf(t, payloadOf(i)) })
			}
			calls.Wait()
			times := map[int64]bool{}
			for _, at := range stamps {
				times[at] = true
			}
			if len(times) != wantTimes || len(queues) != 0 {
				t.Errorf("got %d times, want %d; %d queues are left", len(times), wantTimes, len(queues))
			}
		})
	}
}

func TestCallsInARowKeepTheirOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var last int64
		for i := range 3000 {
			at := stampOf(t, strconv.Itoa(i/2))
			if at <= last {
				t.Fatalf("%d follows %d", at, last)
			}
			last = at
		}
	})
}

func TestAWaitEndsWithItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ended, cancel := context.WithCancel(t.Context())
		cancel()
		message := &messages.WakuMessage{Payload: []byte("ok")}
		_, err := Send(t.Context(), message, func(*messages.WakuMessage) (bool, error) {
			return Send(ended, message, func(*messages.WakuMessage) (bool, error) { return true, nil })
		})
		if !errors.Is(err, context.Canceled) {
			t.Errorf("got %v", err)
		}
	})
}
