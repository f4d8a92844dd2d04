package light_test

import (
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport/client"
)

func TestEqualMessagesSentAtOnceAreAllStoredAndNoneIsDatedAhead(t *testing.T) {
	t.Parallel()
	const publishers, each = 50, 40
	address := harness.Embed(t, supervisor.Config{}).Addrs()[0]
	conns := []*client.Conn{dial(t, address, client.Config{}), dial(t, address, client.Config{})}
	var publishing sync.WaitGroup
	for i := range publishers {
		publishing.Go(func() {
			for range each {
				entry, err := conns[i%2].Publish(t.Context(), "", text("ok"))
				if at := entry.Time(); err != nil || at%1e6 != 0 || at > time.Now().UnixNano() {
					t.Errorf("stamped %d: %v", at, err)
				}
			}
		})
	}
	publishing.Wait()
	stored := 0
	for _, err := range conns[0].History(t.Context(), &messages.Query{}) {
		must(t, err)
		stored++
	}
	if stored != publishers*each {
		t.Errorf("%d are stored", stored)
	}
}

func TestPublishSaysWhenTheNodeDidNotStore(t *testing.T) {
	t.Parallel()
	address := harness.Embed(t, supervisor.Config{}).Addrs()[0]
	_, stderr, code := plain.run(t, "publish", "--node", address, chat, "hi", "--timestamp", "2200-01-01")
	if code != 0 || !strings.Contains(stderr, "future_timestamp") {
		t.Errorf("exited with %d: %s", code, stderr)
	}
}
