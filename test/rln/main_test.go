// Package rln tests the built program with RLN on, beside a stub of the chain.
package rln

import (
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/test/internal/nimrelay"
	"github.com/wakurouter/wakurouter/test/rlntest"
)

func TestMain(m *testing.M) { harness.Main(m) }

const failed, refusedTotal = "RLN validation failed", "wakurouter_validator_refused_total"

var chat = harness.Topic{Pubsub: "/waku/2/rs/0/0", Content: "/app/1/chat/proto"}

// settings are all but the endpoint's URL.
func settings(t *testing.T) []string {
	key, sum := rlntest.KeyFile(t)
	return []string{
		"--rln", "--rln-key-file", key, "--rln-key-sha256", sum,
		"--rln-contract", fmt.Sprintf("%#x", rlntest.Contract), "--rln-chain-id", fmt.Sprint(rlntest.ChainID),
	}
}

func flags(t *testing.T, endpoint *rlntest.Endpoint, more ...string) []string {
	return slices.Concat(settings(t), []string{"--rln-rpc-url", endpoint.URL}, more)
}

// serve returns a node that has read the contract.
func serve(t *testing.T, endpoint *rlntest.Endpoint, more ...string) *harness.Served {
	t.Helper()
	node := harness.Serve(t, flags(t, endpoint, more...)...)
	awaitAtLeast(t, node, 1, "wakurouter_rln_roots")
	return node
}

func awaitAtLeast(t *testing.T, node *harness.Served, least float64, name string, labels ...string) {
	t.Helper()
	harness.Eventually(t, fmt.Sprint(name, labels), func() bool { return harness.Metric(t, node.Metrics(t), name, labels...) >= least })
}

func subscribe(t *testing.T, node *harness.Served) *harness.Subscriber {
	return harness.Connect(t, node.TCP).Subscribe(t, chat)
}

// relayPeers starts a node that names so many peers, which pass on whatever a test tells them to.
func relayPeers(t *testing.T, endpoint *rlntest.Endpoint, count int, more ...string) (*harness.Served, []*nimrelay.Peer) {
	t.Helper()
	var peers []*nimrelay.Peer
	for range count {
		peer := nimrelay.Start(t, nimrelay.Habits{Topic: chat.Pubsub})
		peers, more = append(peers, peer), append(more, "--peer", peer.Addr())
	}
	node := serve(t, endpoint, more...)
	node.AwaitMetric(t, float64(count), "wakurouter_relay_peers")
	node.AwaitMetric(t, 0, "wakurouter_relay_named_peers_down")
	return node, peers
}

func gossip(t *testing.T, from *nimrelay.Peer, all ...*messages.WakuMessage) {
	t.Helper()
	for _, m := range all {
		harness.Eventually(t, "a stream to the node", func() bool { return from.Publish(encode(m)) })
	}
}

// wantRelayed waits for the last label, and wants no others before it than these.
func wantRelayed(t *testing.T, to *nimrelay.Peer, labels ...string) {
	t.Helper()
	harness.Eventually(t, "the node to relay", func() bool { return slices.Contains(to.Counts().Payloads, labels[len(labels)-1]) })
	if got := to.Counts().Payloads; !slices.Equal(got, labels) {
		t.Errorf("the node relayed %q, want %q", got, labels)
	}
}

// wantPushed takes any order, since the subscriber reads each push from a stream of its own.
func wantPushed(t *testing.T, to *harness.Subscriber, labels ...string) {
	t.Helper()
	if to.Await(t, labels...); !slices.Equal(slices.Sorted(slices.Values(to.Got)), slices.Sorted(slices.Values(labels))) {
		t.Errorf("the node pushed %q, want %q", to.Got, labels)
	}
}

// message is dated ahead by nearly as much as is allowed, which gives a busy machine twice the time.
func message(label string) *messages.WakuMessage {
	return &messages.WakuMessage{Payload: []byte(label), ContentTopic: chat.Content, Timestamp: time.Now().Add(18*time.Second).UnixMilli() * 1e6}
}

func proved(label string, root, id int64) *messages.WakuMessage {
	return rlntest.Witness{Root: root, MessageID: id}.Attach(message(label))
}

// sameMoment gives another message of m's epoch.
func sameMoment(m *messages.WakuMessage, label string) *messages.WakuMessage {
	m = proto.CloneOf(m)
	m.Payload = []byte(label)
	return m
}

// forged passes every check but the pairing.
func forged(label string) *messages.WakuMessage {
	m := message(label)
	proof := rlntest.Witness{Root: 1, MessageID: -1}.Prove(m)
	proof[rlntest.YField][0] ^= 1
	m.RateLimitProof = proof.Encode()
	return m
}

func encode(m *messages.WakuMessage) harness.Fields {
	encoded, _ := proto.Marshal(m) // every test message encodes
	return encoded
}

func lightpushOf(m *messages.WakuMessage) harness.Fields {
	return harness.Fields{}.Text(1, "id").Text(20, chat.Pubsub).Bytes(21, encode(m))
}

func push(t *testing.T, from *harness.Peer, m *messages.WakuMessage, status uint64, parts ...string) {
	t.Helper()
	reply := from.Ask(t, harness.Lightpush, lightpushOf(m))
	if got := reply.GetUint(t, 10); got != status {
		t.Fatalf("%s: got %d %s, want %d", m.Payload, got, reply.Get(t, 11), status)
	}
	wantIn(t, string(reply.Get(t, 11)), parts...)
}

func wantIn(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("no %q in:\n%.3000s", part, text)
		}
	}
}

// fetch is a GET or, with a body, a POST of JSON.
func fetch(t *testing.T, url, body string) (status int, answer string) {
	t.Helper()
	method := http.MethodGet
	if body != "" {
		method = http.MethodPost
	}
	request, err := http.NewRequestWithContext(t.Context(), method, url, strings.NewReader(body))
	if err != nil {
		t.Fatal(err)
	}
	request.Header.Set("Content-Type", "application/json")
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	all, err := io.ReadAll(response.Body)
	if err != nil {
		t.Fatal(err)
	}
	return response.StatusCode, string(all)
}
