package test

import (
	"crypto/rand"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport"
	"github.com/wakurouter/wakurouter/transport/client"
)

func TestEachProtocolHasARateLimitForEachPeer(t *testing.T) {
	t.Parallel()
	two := transport.Rate{Count: 2, Per: time.Hour}
	node := harness.Embed(t, supervisor.Config{Network: transport.Config{
		Rates: transport.Rates{Filter: two, Lightpush: two, Store: two, Metadata: two, Relay: two},
	}})
	greedy, other := harness.Connect(t, node.Addrs()[0]), harness.Connect(t, node.Addrs()[0])
	for id, request := range map[protocol.ID]harness.Fields{
		harness.FilterSubscribe: rawFilterRequest(rawSubscribe, rawShard0, rawNews),
		harness.Lightpush:       rawLightpushRequest(rawShard0, rawMessage(rawChat, "x")),
		harness.StoreQuery:      harness.Fields{}.Text(1, "id"),
	} {
		for range 2 {
			wantStatus(t, greedy.Ask(t, id, request), 200, "")
		}
		refusal := greedy.Ask(t, id, request)
		wantStatus(t, refusal, 429, "slow down")
		if echoed := string(refusal.Get(t, 1)); echoed != "id" {
			t.Errorf("%s: the refusal has id %q", id, echoed)
		}
		wantStatus(t, other.Ask(t, id, request), 200, "")
	}
	if success, info := rawLegacyPublish(t, greedy, rawShard0, rawMessage(rawChat, "x")); success || !strings.Contains(info, "slow down") {
		t.Errorf("lightpush beta1 says %v %q", success, info)
	}
	greedy.Ask(t, harness.Metadata, nil)
	greedy.Ask(t, harness.Metadata, nil)
	for id, request := range map[protocol.ID]harness.Fields{harness.Metadata: nil, harness.LegacyFilter: rawLegacyRequest("id", 1, "", []string{rawChat})} {
		if _, err := greedy.Send(t, id, request.Frame()); !errors.Is(err, &network.StreamError{ErrorCode: network.StreamRateLimited, Remote: true}) {
			t.Errorf("%s: %v", id, err)
		}
	}
	for _, p := range node.Peers() {
		if p.Id == greedy.ID().String() && (p.Requests != 14 || p.RefusedRequests != 6 || p.BytesIn == 0 || p.BytesOut == 0) {
			t.Errorf("usage is %v", p)
		}
	}

	greedy.HangUp()
	greedy.Dial(t)
	rawFilter(t, greedy, 429, rawPing, "")

	topic, _ := joinGossip(t, greedy)
	awaitRelayPeers(t, node, 1)
	for range 3 {
		if err := topic.Publish(t.Context(), rawMessage(rawChat, "gossip")); err != nil {
			t.Fatal(err)
		}
	}
	wantMetric(t, node, 1, "wakurouter_requests_total", "relay", "429")
	wantMetric(t, node, 2, "wakurouter_messages_total", "relay")
}

func TestRateLimitsCanBeLifted(t *testing.T) {
	t.Parallel()
	node := harness.Embed(t, supervisor.Config{Network: transport.Config{
		NoRateLimit: true, Rates: transport.Rates{Filter: transport.Rate{Count: 1, Per: time.Hour}},
	}})
	p := harness.Connect(t, node.Addrs()[0])
	rawFilter(t, p, 404, rawPing, "")
	rawFilter(t, p, 404, rawPing, "")
}

func TestHalfSentRequestsAreBoundedInBytes(t *testing.T) {
	t.Parallel()
	node := harness.Embed(t, supervisor.Config{})
	hoarder := harness.Connect(t, node.Addrs()[0], libp2p.ResourceManager(&network.NullResourceManager{}))
	other := harness.Connect(t, node.Addrs()[0])
	almostAll := append(protowire.AppendVarint(nil, 150<<10), make([]byte, 150<<10-1)...)
	for range 240 { // 35 MiB, of which 32 may be held
		stream := hoarder.Open(t, harness.Lightpush)
		if _, err := stream.Write(almostAll); err != nil {
			t.Fatal(err)
		}
	}
	harness.Eventually(t, "a refusal", func() bool {
		return harness.Metric(t, node.Metrics(), "wakurouter_requests_total", "lightpush", "429") > 0
	})
	rawFilter(t, hoarder, 404, rawPing, "")
	rawPublish(t, other, rawShard0, sizedMessage(150<<10))
}

func TestAPeersOldestConnectionGivesWay(t *testing.T) {
	t.Parallel()
	node := harness.Embed(t, supervisor.Config{})
	key, _, err := crypto.GenerateEd25519Key(rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	oldest := mustDialSubscriber(t, node.Addrs()[0], client.Config{Identity: key}, rawChat)
	var twins []*harness.Peer
	for range 4 {
		twins = append(twins, harness.Connect(t, node.Addrs()[0], libp2p.Identity(key)))
		rawFilter(t, twins[len(twins)-1], 200, rawSubscribe, rawShard0, rawChat)
	}
	if harness.Receive(t, oldest.Done(), "the oldest to be closed"); !errors.Is(oldest.Err(), messages.CloseSuperseded) {
		t.Errorf("the oldest was told %v", oldest.Err())
	}
	wantMetric(t, node, 4, "wakurouter_connections")
	publishLocally(t, node, rawShard0, rawChat, "to the newest")
	wantPayloads(t, twins[3], "to the newest")
}
