package rln

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/pebble"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/test/rlntest"
	"github.com/wakurouter/wakurouter/transport/rln"
)

// embed plugs RLN in as docs/embedding.md says, and waits for its roots.
func embed(t *testing.T, config supervisor.Config) *supervisor.Node {
	t.Helper()
	key, err := rln.ReadKey(rlntest.KeyFile(t))
	if err != nil {
		t.Fatal(err)
	}
	checker, err := rln.New(rln.Config{Key: key, URL: rlntest.NewEndpoint(t, 1).URL, ChainID: rlntest.ChainID, Contract: rlntest.Contract})
	if err != nil {
		t.Fatal(err)
	}
	config.Network.Validators = []messages.Validator{checker.Validator()}
	node, metrics := harness.Embed(t, config), prometheus.NewRegistry()
	go node.Supervise(t.Context(), "rln-roots", checker.Run)
	metrics.MustRegister(checker.Metrics())
	harness.Eventually(t, "a root", func() bool { return harness.Metric(t, metrics, "wakurouter_rln_roots") == 1 })
	return node
}

type oneShard struct {
	store.Backend
	shard store.Shard
}

func (b oneShard) Shards() []store.Shard { return []store.Shard{b.shard} }

type failingShard struct {
	store.Shard
	mended atomic.Bool
}

func (s *failingShard) Append(ctx context.Context, entries []*messages.Entry) (int, error) {
	if !s.mended.Load() {
		return 0, errors.New("the disk is away")
	}
	return s.Shard.Append(ctx, entries)
}

func TestARetryAfterTheStoreFailedSucceeds(t *testing.T) {
	t.Parallel()
	backend, err := pebble.Open("", pebble.Options{Shards: 1})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = backend.Close() })
	shard := &failingShard{Shard: backend.Shards()[0]}
	node := embed(t, supervisor.Config{Store: oneShard{backend, shard}})
	publisher, m := harness.Connect(t, node.Addrs()[0]), proved("retried", 1, 1)
	subscriber := harness.Connect(t, node.Addrs()[0]).Subscribe(t, chat)
	push(t, publisher, m, 503)
	shard.mended.Store(true)
	harness.Eventually(t, "the store to be tried again", func() bool {
		reply := publisher.Ask(t, harness.Lightpush, lightpushOf(m))
		if status := reply.GetUint(t, 10); status != 200 && status != 503 {
			t.Fatalf("got %d %s", status, reply.Get(t, 11))
		}
		return reply.GetUint(t, 10) == 200
	})
	push(t, publisher, proved("last", 1, 2), 200)
	wantPushed(t, subscriber, "retried", "last")
	if page, err := node.Query(t.Context(), &messages.Query{}); err != nil || len(page.Entries) != 2 {
		t.Errorf("history has %v, %v", page, err)
	}
}
