package test

import (
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/network"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/wakurouter/wakurouter/actors"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
)

func TestFilterPushesWhatMatchesUntilUnsubscribed(t *testing.T) {
	t.Parallel()
	node := harness.Embed(t, supervisor.Config{})
	for i, address := range node.Addrs() {
		p := harness.Connect(t, address, looping())
		rawFilter(t, p, 404, rawPing, "")
		rawFilter(t, p, 200, rawSubscribe, rawShard0, rawChat, rawNews, rawChat)
		rawFilter(t, p, 200, rawPing, "")

		publishLocally(t, node, rawShard1, rawChat, "other shard")
		publishLocally(t, node, rawShard0, "/app/1/other/proto", "other topic")
		message := rawMessage(rawChat, "hello "+strconv.Itoa(i)).Uint(3, 1).Text(11, "meta").Text(77, "from the future")
		rawPublish(t, p, rawShard0, message)
		push := harness.Receive(t, p.Pushes, "a push")
		if topic := string(push.Get(t, 2)); topic != rawShard0 {
			t.Errorf("pubsub topic %q", topic)
		}
		for _, field := range []protowire.Number{1, 2, 3, 10, 11, 77} {
			if got, want := push.Get(t, 1).Get(t, field), message.Get(t, field); !slices.Equal(got, want) {
				t.Errorf("field %d is %q, want %q", field, got, want)
			}
		}

		rawFilter(t, p, 200, rawUnsubscribe, rawShard0, rawChat)
		rawFilter(t, p, 404, rawUnsubscribe, rawShard0, rawChat)
		publishLocally(t, node, rawShard0, rawChat, "no longer wanted")
		publishLocally(t, node, rawShard0, rawNews, "still wanted")
		wantPayloads(t, p, "still wanted")

		rawFilter(t, p, 200, rawUnsubscribeAll, rawShard1)
		rawFilter(t, p, 404, rawPing, "")
		rawFilter(t, p, 404, rawUnsubscribeAll, "")
	}
	wantMetric(t, node, 0, "wakurouter_actors", "session")
	wantMetric(t, node, 0, "wakurouter_criteria")
}

func TestFilterGivesAStockClientEachPushOfABurst(t *testing.T) {
	t.Parallel()
	node := harness.Embed(t, supervisor.Config{NoStore: true})
	p := harness.Connect(t, node.Addrs()[0])
	for i := range 20 { // at once, as an app does when it opens
		rawFilter(t, p, 200, rawSubscribe, rawShard0, fmt.Sprintf("/app/1/%d/proto", i))
	}
	const count = 1000
	for i := range count {
		publishLocally(t, node, rawShard0, fmt.Sprintf("/app/1/%d/proto", i%20), strconv.Itoa(i))
	}
	seen := map[string]bool{}
	for range count {
		seen[string(harness.Receive(t, p.Pushes, "a push").Get(t, 1).Get(t, 1))] = true
	}
	if len(seen) != count {
		t.Errorf("%d distinct pushes of %d", len(seen), count)
	}
}

func TestFilterRefusesBadRequests(t *testing.T) {
	t.Parallel()
	node := harness.Embed(t, supervisor.Config{Limits: actors.Limits{PeerCriteria: 2}})
	p, bystander := harness.Connect(t, node.Addrs()[0]), harness.Connect(t, node.Addrs()[0])
	rawFilter(t, bystander, 200, rawSubscribe, rawShard0, rawChat)
	good := rawFilterRequest(rawSubscribe, rawShard0, rawChat).Frame()
	for cause, c := range map[string]struct {
		raw  []byte
		code uint64
	}{
		"pubsub topic is empty":  {rawFilterRequest(rawSubscribe, "", rawChat).Frame(), 400},
		"no content topic":       {rawFilterRequest(rawSubscribe, rawShard0).Frame(), 400},
		"content topic is empty": {rawFilterRequest(rawSubscribe, rawShard0, rawChat, "").Frame(), 400},
		"the limit is 512":       {rawFilterRequest(rawSubscribe, rawShard0, strings.Repeat("x", 513)).Frame(), 400},
		"does not serve":         {rawFilterRequest(rawSubscribe, "/waku/2/rs/1/0", rawChat).Frame(), 400},
		`topic "waku/1"`:         {rawFilterRequest(rawSubscribe, "waku/1", rawChat).Frame(), 400},
		"type 9 is unknown":      {rawFilterRequest(9, rawShard0, rawChat).Frame(), 400},
		"at most 2":              {rawFilterRequest(rawSubscribe, rawShard0, "a", "b", "c").Frame(), 503},
		"undecodable":            {harness.Fields{0xff, 0xff}.Frame(), 400},
		"truncated":              {good[:len(good)-1], 400},
		"too large":              {protowire.AppendVarint(nil, 1<<30), 400},
		"its length takes":       {protowire.AppendVarint(nil, math.MaxUint64), 400},
	} {
		reply, err := p.Send(t, harness.FilterSubscribe, c.raw)
		if err != nil {
			t.Fatalf("%s: %v", cause, err)
		}
		wantStatus(t, reply, c.code, cause)
	}
	rawFilter(t, p, 404, rawPing, "")
	publishLocally(t, node, rawShard0, rawChat, "undisturbed")
	wantPayloads(t, bystander, "undisturbed")
}

// nextLegacyPushes returns "request id:payload" for the next messages, sorted.
func nextLegacyPushes(t *testing.T, p *harness.Peer, count int) (got []string) {
	t.Helper()
	for len(got) < count {
		rpc := harness.Receive(t, p.Pushes, "a push")
		if len(rpc.All(2)) != 0 {
			t.Error("a push has a request, on which nwaku fails")
		}
		for _, message := range rpc.Get(t, 3).All(1) {
			got = append(got, string(rpc.Get(t, 1))+":"+string(message.Get(t, 1)))
		}
	}
	return slices.Sorted(slices.Values(got))
}

func TestLegacyFilterKeepsSubscriptionsApartByRequestID(t *testing.T) {
	t.Parallel()
	node := harness.Embed(t, supervisor.Config{})
	p := connectLooping(t, node)
	want := func(pushes ...string) {
		t.Helper()
		if got := nextLegacyPushes(t, p, len(pushes)); !slices.Equal(got, pushes) {
			t.Fatalf("pushed %q, want %q", got, pushes)
		}
	}
	rawLegacyFilter(t, p, rawLegacyRequest("any", 1, "", []string{rawChat, rawNews}))
	rawLegacyFilter(t, p, rawLegacyRequest("one", 1, rawShard0, []string{rawChat}, []string{"end"}))
	rawLegacyFilter(t, p, rawLegacyRequest("none", 1, rawShard0))
	publishLocally(t, node, rawShard0, rawChat, "a")
	publishLocally(t, node, rawShard1, rawChat, "b")
	publishLocally(t, node, rawShard1, rawNews, "c")
	want("any:a", "any:b", "any:c", "one:a")

	rawLegacyFilter(t, p, rawLegacyRequest("one", 0, rawShard0, []string{rawChat})) // js-waku: the first id
	publishLocally(t, node, rawShard0, rawChat, "d")
	want("any:d")

	rawLegacyFilter(t, p, rawLegacyRequest("fresh", 0, rawShard0, []string{rawChat, rawNews})) // nwaku: a new one
	rawLegacyFilter(t, p, rawLegacyRequest("fresh", 0, rawShard0, []string{"never held"}))
	publishLocally(t, node, rawShard0, rawChat, "e")
	publishLocally(t, node, rawShard0, "end", "f")
	want("one:f")
}

func TestLegacyFilterCarriesBothFormsOfTimestamp(t *testing.T) {
	t.Parallel()
	node := harness.Embed(t, supervisor.Config{})
	p := harness.Connect(t, node.Addrs()[0])
	rawLegacyFilter(t, p, rawLegacyRequest("id", 1, "", []string{rawChat}))
	old := harness.Fields{}.Text(1, "from 2021").Text(2, rawChat).Fixed64(4, math.Float64bits(1620000000.25))
	rawPublish(t, p, rawShard0, old)
	pushed := harness.Receive(t, p.Pushes, "a push").Get(t, 3).Get(t, 1)
	if nanos := protowire.DecodeZigZag(pushed.GetUint(t, 10)); nanos != 1620000000_250000000 || !slices.Equal(pushed.Get(t, 4), old.Get(t, 4)) {
		t.Errorf("timestamps are %d and %x", nanos, pushed.Get(t, 4))
	}
}

func TestLegacyFilterResetsBadRequests(t *testing.T) {
	t.Parallel()
	p := harness.Connect(t, harness.Embed(t, supervisor.Config{}).Addrs()[0])
	for name, raw := range map[string][]byte{
		"empty topic": rawLegacyRequest("id", 1, "", []string{""}).Frame(),
		"long id":     rawLegacyRequest(strings.Repeat("x", 513), 1, "", []string{rawChat}).Frame(),
		"no request":  harness.Fields{}.Text(1, "id").Frame(),
		"undecodable": harness.Fields{0xff}.Frame(),
		"truncated":   {5, 1},
		"oversized":   protowire.AppendVarint(nil, 1<<30),
	} {
		if _, err := p.Send(t, harness.LegacyFilter, raw); !errors.Is(err, network.ErrReset) {
			t.Errorf("%s: got %v, want a reset", name, err)
		}
	}
}

func TestAPeerThatReturnsWithinTheTTLGetsWhatWaited(t *testing.T) {
	t.Parallel()
	node := harness.Embed(t, supervisor.Config{Limits: actors.Limits{FilterTTL: time.Hour, PeerQueueBytes: 3500}})
	p := connectLooping(t, node)
	rawFilter(t, p, 200, rawSubscribe, rawShard0, rawChat, rawNews)
	p.HangUp()
	wantMetric(t, node, 1, "wakurouter_session_events_total", "unreachable")

	kilobyte := func(letter string) string { return strings.Repeat(letter, 1000) }
	publishLocally(t, node, rawShard0, rawChat, kilobyte("a"))
	publishLocally(t, node, rawShard0, rawNews, kilobyte("b"))
	publishLocally(t, node, rawShard0, rawChat, kilobyte("c"), kilobyte("over the budget"))
	wantMetric(t, node, 0, "wakurouter_actors", "session")

	p.Dial(t) // and asks nothing
	wantPayloads(t, p, kilobyte("a"), kilobyte("b"), kilobyte("c"), kilobyte("over the budget"))
	publishLocally(t, node, rawShard0, rawChat, "live")
	wantPayloads(t, p, "live")
	wantMetric(t, node, 0, "wakurouter_dropped_total", "push")
}

func TestASubscriptionOutlivesItsTTLOnlyWhileItsPeerIsThere(t *testing.T) {
	t.Parallel()
	node := harness.Embed(t, supervisor.Config{Limits: actors.Limits{FilterTTL: 100 * time.Millisecond}})
	stays, leaves := harness.Connect(t, node.Addrs()[0]), harness.Connect(t, node.Addrs()[0])
	rawFilter(t, stays, 200, rawSubscribe, rawShard0, rawChat)
	rawFilter(t, leaves, 200, rawSubscribe, rawShard0, rawChat)
	leaves.HangUp()
	wantMetric(t, node, 1, "wakurouter_session_events_total", "expired")
	leaves.Dial(t)
	rawFilter(t, leaves, 404, rawPing, "")
	publishLocally(t, node, rawShard0, rawChat, "still here")
	wantPayloads(t, stays, "still here")
}

func TestPushesFollowThePeersLatestRequest(t *testing.T) {
	t.Parallel()
	node := harness.Embed(t, supervisor.Config{})
	first := harness.Connect(t, node.Addrs()[0])
	rawFilter(t, first, 200, rawSubscribe, rawShard0, rawChat)
	second := harness.Connect(t, node.Addrs()[1], libp2p.Identity(first.Peerstore().PrivKey(first.ID())))

	publishLocally(t, node, rawShard0, rawChat, "1")
	wantPayloads(t, first, "1")
	rawFilter(t, second, 200, rawPing, "")
	publishLocally(t, node, rawShard0, rawChat, "2")
	wantPayloads(t, second, "2")

	harness.Eventually(t, "the push to be confirmed, or it would be sent again", func() bool { return node.Status().QueuedBytes == 0 })
	second.HangUp()
	wantMetric(t, node, 1, "wakurouter_session_events_total", "resumed")
	publishLocally(t, node, rawShard0, rawChat, "3")
	wantPayloads(t, first, "3")
}

func TestAShutdownWaitsForPushesToBeRead(t *testing.T) {
	t.Parallel()
	for _, agent := range []libp2p.Option{looping(), libp2p.UserAgent("one push a stream")} {
		node := harness.Embed(t, supervisor.Config{NoStore: true})
		p, read := harness.Connect(t, node.Addrs()[0], agent), make(chan []byte, 1)
		p.SetStreamHandler(harness.FilterPush, func(stream network.Stream) {
			defer stream.Close()
			<-time.After(200 * time.Millisecond) // the fault: a phone that is slow to get to it
			all, _ := io.ReadAll(stream)
			read <- all
		})
		rawFilter(t, p, 200, rawSubscribe, rawShard0, rawChat)
		publishLocally(t, node, rawShard0, rawChat, "the last word")
		if err := node.Shutdown(t.Context()); err != nil {
			t.Fatal(err)
		}
		if got := harness.Receive(t, read, "the push"); !strings.Contains(string(got), "the last word") {
			t.Errorf("the peer read %q", got)
		}
	}
}
