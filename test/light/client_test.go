package light_test

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport/client"
)

// inbox holds more than any test sends, so OnMessage never waits.
type inbox chan *messages.Entry

func newInbox() inbox { return make(inbox, 4096) }

func (i inbox) add(entry *messages.Entry) { i <- entry }

func (i inbox) hashes(t *testing.T, count int) (hashes []string) {
	t.Helper()
	for range count {
		hashes = append(hashes, string(harness.Receive(t, i, "a message").GetHash()))
	}
	return hashes
}

type publisher interface {
	Publish(ctx context.Context, pubsubTopic string, message *messages.WakuMessage) (*messages.Entry, error)
}

func publishSome(t *testing.T, through publisher, count int) (hashes []string) {
	t.Helper()
	for i := range count {
		entry, err := through.Publish(t.Context(), "", text(strconv.Itoa(i)))
		must(t, err)
		hashes = append(hashes, string(entry.GetHash()))
	}
	return hashes
}

func sorted(hashes []string) []string { return slices.Sorted(slices.Values(hashes)) }

func TestEveryKindOfConnGetsItsPushes(t *testing.T) {
	t.Parallel()
	node := harness.Embed(t, supervisor.Config{Cluster: messages.Cluster{ID: 42, ShardCount: 5}})
	type subscriber struct {
		conn    *client.Conn
		inbox   inbox
		ordered bool
	}
	subscribers := map[string]subscriber{}
	for _, address := range node.Addrs() {
		for _, muxer := range []client.Muxer{client.Yamux, client.Mplex} {
			for _, filter := range []client.Filter{client.FilterV2, client.FilterBeta1} {
				for _, one := range []bool{false, true} {
					got := newInbox()
					conn := dial(t, address, client.Config{OnMessage: got.add, Muxer: muxer, Filter: filter, OnePushPerStream: one})
					must(t, conn.Subscribe(t.Context(), "", chat))
					subscribers[fmt.Sprint(address, " ", muxer, " ", filter, " ", one)] = subscriber{conn, got, !one}
				}
			}
		}
	}
	conn := dial(t, node.Addrs()[0], client.Config{})
	if cluster, err := conn.Cluster(t.Context()); err != nil || cluster.ID != 42 || cluster.ShardCount != 5 {
		t.Errorf("learned %+v, %v", cluster, err)
	}
	want := publishSome(t, conn, 40)
	for name, s := range subscribers {
		got := s.inbox.hashes(t, len(want))
		if !slices.Equal(sorted(got), sorted(want)) || s.ordered && !slices.Equal(got, want) {
			t.Errorf("%s: the pushes differ from what was published", name)
		}
		must(t, s.conn.Ping(t.Context()))
		must(t, s.conn.Unsubscribe(t.Context(), "", chat))
	}
	if left := node.Subscribers(); len(left) > 0 {
		t.Errorf("%d are still subscribed", len(left))
	}
	if failure, _ := errors.AsType[*messages.Failure](conn.Ping(t.Context())); failure.GetCode() != messages.Code_CODE_NOT_FOUND {
		t.Errorf("a ping without a subscription gave %v", failure)
	}
}

func TestTheSameIdentityGetsThePushesThatWaited(t *testing.T) {
	t.Parallel()
	node := harness.Embed(t, supervisor.Config{})
	for _, filter := range []client.Filter{client.FilterV2, client.FilterBeta1} {
		key, _, err := crypto.GenerateSecp256k1Key(rand.Reader)
		must(t, err)
		got := newInbox()
		config := client.Config{OnMessage: got.add, Identity: key, Filter: filter}
		first := dial(t, node.Addrs()[0], config)
		must(t, first.Subscribe(t.Context(), "", chat))
		must(t, first.Close())
		harness.Eventually(t, "the node to notice", func() bool {
			return !slices.ContainsFunc(node.Peers(), func(p *messages.Peer) bool { return p.GetId() == first.ID().String() })
		})
		want := publishSome(t, dial(t, node.Addrs()[0], client.Config{}), 5)
		dial(t, node.Addrs()[0], config)
		if !slices.Equal(got.hashes(t, len(want)), want) {
			t.Errorf("filter %s: the pushes differ from what was published", filter)
		}
	}
}

func TestHistoryInEachDialect(t *testing.T) {
	t.Parallel()
	node := harness.Embed(t, supervisor.Config{})
	publishSome(t, dial(t, node.Addrs()[0], client.Config{}), 30)
	for _, store := range []client.Store{client.StoreV3, client.StoreBeta4, client.StoreBeta3, client.StoreBeta2, client.StoreBeta2Old} {
		conn := dial(t, node.Addrs()[0], client.Config{Store: store})
		for _, forward := range []bool{true, false} {
			var got []int
			for entry, err := range conn.History(t.Context(), &messages.Query{ContentTopics: []string{chat}, Forward: forward, Limit: 7}) {
				must(t, err)
				number, _ := strconv.Atoi(string(entry.GetMessage().GetPayload()))
				got = append(got, number)
			}
			if !forward {
				slices.Reverse(got)
			}
			if !slices.IsSorted(got) || len(got) != 30 || len(slices.Compact(got)) != 30 {
				t.Errorf("%s, forward %v: got %v", store, forward, got)
			}
		}
	}
}

// The nodes are not linked, so whatever the second one takes reaches the
// subscriber of the first through history alone.
func TestAClientSeesEachMessageOnceAcrossAFailure(t *testing.T) {
	t.Parallel()
	a, b := harness.Embed(t, supervisor.Config{}), harness.Embed(t, supervisor.Config{})
	got := newInbox()
	c, err := client.New([]string{a.Addrs()[0], b.Addrs()[1]}, client.Config{OnMessage: got.add, FillInterval: time.Hour})
	must(t, err)
	defer c.Close()
	must(t, c.Subscribe(t.Context(), "", chat))

	want := publishSome(t, c, 10)
	seen := got.hashes(t, 10)
	want = append(want, publishSome(t, dial(t, b.Addrs()[0], client.Config{}), 10)...)
	must(t, a.Shutdown(t.Context()))
	want = append(want, publishSome(t, c, 50)...)
	seen = append(seen, got.hashes(t, 60)...)

	harness.Eventually(t, "the subscription to move", func() bool { return len(b.Subscribers()) == 1 })
	must(t, c.Close())
	if !slices.Equal(sorted(seen), sorted(want)) || len(got) > 0 {
		t.Errorf("what was delivered differs from what was published, with %d more", len(got))
	}
	if left := b.Subscribers(); len(left) > 0 {
		t.Errorf("Close left %v", left)
	}
}
