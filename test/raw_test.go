package test

import (
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
)

// What the tests of filter, lightpush and relay share: requests built by field
// number, sent by a stock go-libp2p host.

const (
	rawShard0 = "/waku/2/rs/0/0"
	rawShard1 = "/waku/2/rs/0/1"
	rawChat   = "/app/1/chat/proto"
	rawNews   = "/app/1/news/proto"
)

const (
	rawPing = iota
	rawSubscribe
	rawUnsubscribe
	rawUnsubscribeAll
)

// looping makes a peer known to read a stream in a loop, so that its pushes come in order.
func looping() libp2p.Option { return libp2p.UserAgent("js-waku") }

// identified waits until the node knows a peer's agent. Until then it pushes as to any unknown client.
func identified(t testing.TB, node *supervisor.Node, p *harness.Peer) *harness.Peer {
	t.Helper()
	harness.Eventually(t, "the node to learn the peer's agent", func() bool {
		return slices.ContainsFunc(node.Peers(), func(known *messages.Peer) bool { return known.Id == p.ID().String() && known.Agent != "" })
	})
	return p
}

// connectLooping returns a peer whose pushes come in order from the first.
func connectLooping(t testing.TB, node *supervisor.Node) *harness.Peer {
	t.Helper()
	return identified(t, node, harness.Connect(t, node.Addrs()[0], looping()))
}

func rawMessage(contentTopic, payload string) harness.Fields {
	return harness.Fields{}.Text(1, payload).Text(2, contentTopic).Uint(10, protowire.EncodeZigZag(time.Now().UnixNano()))
}

func rawFilterRequest(kind uint64, pubsubTopic string, contentTopics ...string) harness.Fields {
	return harness.Fields{}.Text(1, "id").Uint(2, kind).Text(10, pubsubTopic).Text(11, contentTopics...)
}

func rawLightpushRequest(pubsubTopic string, message harness.Fields) harness.Fields {
	return harness.Fields{}.Text(1, "id").Text(20, pubsubTopic).Bytes(21, message)
}

// wantStatus checks a filter, lightpush or store v3 reply.
func wantStatus(t testing.TB, reply harness.Fields, code uint64, mentions string) {
	t.Helper()
	reply.Get(t, 1)
	if got, description := reply.GetUint(t, 10), string(reply.Get(t, 11)); got != code || !strings.Contains(description, mentions) {
		t.Fatalf("status %d %q, want %d with %q", got, description, code, mentions)
	}
}

func rawFilter(t testing.TB, p *harness.Peer, code, kind uint64, pubsubTopic string, contentTopics ...string) {
	t.Helper()
	wantStatus(t, p.Ask(t, harness.FilterSubscribe, rawFilterRequest(kind, pubsubTopic, contentTopics...)), code, "")
}

func rawPublish(t testing.TB, p *harness.Peer, pubsubTopic string, message harness.Fields) {
	t.Helper()
	wantStatus(t, p.Ask(t, harness.Lightpush, rawLightpushRequest(pubsubTopic, message)), 200, "OK")
}

func rawLegacyRequest(id string, subscribe uint64, pubsubTopic string, filters ...[]string) harness.Fields {
	request := harness.Fields{}.Uint(1, subscribe).Text(2, pubsubTopic)
	for _, topics := range filters {
		request = request.Bytes(3, harness.Fields{}.Text(1, topics...))
	}
	return harness.Fields{}.Text(1, id).Bytes(2, request)
}

func rawLegacyFilter(t testing.TB, p *harness.Peer, request harness.Fields) {
	t.Helper()
	if reply, err := p.Send(t, harness.LegacyFilter, request.Frame()); !errors.Is(err, io.EOF) {
		t.Fatalf("got %x, %v, want a close with no reply", reply, err)
	}
}

func publishLocally(t testing.TB, node *supervisor.Node, pubsubTopic, contentTopic string, payloads ...string) {
	t.Helper()
	for _, payload := range payloads {
		message := &messages.WakuMessage{ContentTopic: contentTopic, Payload: []byte(payload), Timestamp: time.Now().UnixNano()}
		if _, err := node.Publish(t.Context(), pubsubTopic, message); err != nil {
			t.Fatal(err)
		}
	}
}

// wantPayloads checks the next filter pushes, in order.
func wantPayloads(t testing.TB, p *harness.Peer, want ...string) {
	t.Helper()
	var got []string
	for range want {
		got = append(got, string(harness.Receive(t, p.Pushes, "a push").Get(t, 1).Get(t, 1)))
	}
	if !slices.Equal(got, want) {
		t.Fatalf("pushed %.40q, want %.40q", got, want)
	}
}

func wantMetric(t testing.TB, node *supervisor.Node, want float64, name string, labelValues ...string) {
	t.Helper()
	harness.Eventually(t, name+" "+strings.Join(labelValues, " "), func() bool {
		return harness.Metric(t, node.Metrics(), name, labelValues...) == want
	})
}
