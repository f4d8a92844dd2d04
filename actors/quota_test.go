package actors

import (
	"bytes"
	"fmt"
	"strings"
	"testing"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

// publishFrom returns how many of twenty messages of 100 KB are taken from an outside address.
func (f *fixture) publishFrom(address byte) (taken int) {
	for i := range 20 {
		request := &messages.Publish{
			PubsubTopic: shard0, Message: message(chat, fmt.Sprint(address, i, strings.Repeat("x", 100_000))), Address: []byte{192, 0, 2, address},
		}
		if _, err := messages.Await(f.t.Context(), func(done func(*messages.Published, error)) { f.Publish(request, done) }); err == nil {
			taken++
		}
	}
	return taken
}

func TestTheQuotaFollowsTheBoundsThatAnotherNodeRecords(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		a := &archiveUnderTest{Backend: memoryStore(t), t: t, shared: true}
		running := a.start(byDefault, noneNamed)
		for i, c := range []struct {
			bounds store.Retention
			taken  int
		}{{store.Retention{Bytes: 20e6}, 4}, {store.Retention{}, 20}, {store.Retention{Messages: 200}, 6}} {
			a.start(c.bounds, store.Unnamed{}).stop()
			running.awaitTrim()
			if taken := running.publishFrom(byte(i)); taken != c.taken {
				t.Errorf("under %+v, %d messages were taken, want %d", c.bounds, taken, c.taken)
			}
		}
	})
}

func TestANodeWithoutHistoryHasNoQuota(t *testing.T) {
	if taken := start(t, Config{Limits: Limits{AddressQuota: 1e6}}).publishFrom(1); taken != 20 {
		t.Errorf("%d messages were taken", taken)
	}
}

func TestThePublishHookSeesTheSendersAddress(t *testing.T) {
	f := start(t, Config{Hooks: Hooks{Publish: func(request *messages.Publish) error {
		if bytes.Equal(request.Address, []byte{192, 0, 2, 1}) {
			return &messages.Failure{Reason: "banned"}
		}
		return nil
	}}})
	if banned, other := f.publishFrom(1), f.publishFrom(2); banned != 0 || other != 20 {
		t.Errorf("%d were taken from the banned address, and %d from another", banned, other)
	}
}
