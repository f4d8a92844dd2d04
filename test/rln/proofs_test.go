package rln

import (
	"context"
	"encoding/base64"
	"fmt"
	"net/http"
	"sync"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/test/rlntest"
)

// refusable returns messages that must not pass once first, with message id 1, has.
func refusable(first *messages.WakuMessage) map[string]*messages.WakuMessage {
	stale := message("stale")
	stale.Timestamp -= 60e9
	return map[string]*messages.WakuMessage{
		"no_proof":         message("bare"),
		"invalid_proof":    forged("forged"),
		"unknown_root":     proved("outsider", 99, 2),
		"clock":            rlntest.Witness{Root: 1, MessageID: 3}.Attach(stale),
		"other_identifier": rlntest.Witness{Root: 1, MessageID: 4, Identifier: "mine"}.Attach(message("own quota")),
		"nullifier_used":   rlntest.Witness{Root: 1, MessageID: 1}.Attach(sameMoment(first, "over quota")),
		"replay":           rlntest.Witness{Root: 1, MessageID: 1, Blinding: 1}.Attach(proto.CloneOf(first)),
	}
}

func TestOnlyProvedMessagesPassFromPublishers(t *testing.T) {
	t.Parallel()
	node, peers := relayPeers(t, rlntest.NewEndpoint(t, 1), 1)
	subscriber, publisher := subscribe(t, node), harness.Connect(t, node.WS)
	first := proved("first", 1, 1)
	push(t, publisher, first, 200)
	push(t, publisher, first, 200)
	for reason, m := range refusable(first) {
		push(t, publisher, m, 420, failed)
		awaitAtLeast(t, node, 1, refusedTotal, "rln", reason)
	}

	legacy := publisher.Ask(t, harness.LegacyLightpush, harness.Fields{}.Text(1, "id").Bytes(2, harness.Fields{}.Text(1, chat.Pubsub).Bytes(2, encode(forged("legacy")))))
	wantIn(t, string(legacy.Get(t, 3).Get(t, 2)), failed)
	post := func(m *messages.WakuMessage) (int, string) {
		text := base64.StdEncoding.EncodeToString
		return fetch(t, node.HTTP+"/lightpush/v3/message", fmt.Sprintf(`{"pubsubTopic":%q,"message":{"contentTopic":%q,"timestamp":%d,"payload":%q,"proof":%q}}`,
			chat.Pubsub, m.ContentTopic, m.Timestamp, text(m.Payload), text(m.RateLimitProof)))
	}
	_, answer := post(forged("posted"))
	wantIn(t, answer, failed)
	if status, answer := post(proved("last", 1, 5)); status != http.StatusOK {
		t.Fatalf("got %d %s", status, answer)
	}
	wantPushed(t, subscriber, "first", "last")
	wantRelayed(t, peers[0], "first", "last")
}

func TestOnlyProvedMessagesPassOnRelay(t *testing.T) {
	t.Parallel()
	node, peers := relayPeers(t, rlntest.NewEndpoint(t, 1), 2)
	subscriber, first := subscribe(t, node), proved("first", 1, 1)
	gossip(t, peers[0], first)
	bad := refusable(first)
	for _, m := range bad {
		gossip(t, peers[0], m)
	}
	gossip(t, peers[0], proved("last", 1, 5))
	wantPushed(t, subscriber, "first", "last")
	wantRelayed(t, peers[1], "first", "last")
	for reason := range bad {
		awaitAtLeast(t, node, 1, refusedTotal, "rln", reason)
	}
	node.AwaitMetric(t, 2, "wakurouter_relay_dropped_total", "validation_failed")
	node.AwaitMetric(t, 5, "wakurouter_relay_dropped_total", "validation_ignored")
}

func TestGoodMessagesPassAFloodOfBadProofs(t *testing.T) {
	t.Parallel()
	node, peers := relayPeers(t, rlntest.NewEndpoint(t, 1), 3, "--rate-limit", "off")
	flooder, honest, next := peers[0], peers[1], peers[2]
	subscriber, publisher := subscribe(t, node), harness.Connect(t, node.TCP)

	ctx, stop := context.WithCancel(t.Context())
	var floods sync.WaitGroup
	defer floods.Wait()
	defer stop()
	// No proof covers meta, so each copy is new and takes a pairing.
	flood := func(send func(*messages.WakuMessage)) {
		floods.Go(func() {
			for round := 0; ctx.Err() == nil; round++ {
				m := forged("flood")
				for i := 0; i < 200 && ctx.Err() == nil; i++ {
					m.Meta = fmt.Append(nil, round, i)
					send(m)
				}
			}
		})
	}
	context.AfterFunc(ctx, func() { _ = flooder.Close() }) // its writes wait for the node
	flood(func(m *messages.WakuMessage) { flooder.Publish(encode(m)) })
	client := harness.Connect(t, node.TCP)
	for range 16 {
		flood(func(m *messages.WakuMessage) { _, _ = client.Send(t, harness.Lightpush, lightpushOf(m).Frame()) })
	}
	awaitAtLeast(t, node, 50, refusedTotal, "invalid_proof")

	labels := harness.Labels("good", 40)
	before := harness.Metric(t, node.Metrics(t), refusedTotal, "invalid_proof")
	for i, label := range labels {
		if m := proved(label, 1, int64(i)); i%2 == 0 {
			gossip(t, honest, m)
		} else {
			push(t, publisher, m, 200)
		}
		subscriber.Await(t, label)
		wantRelayed(t, next, labels[:i+1]...) // or a publish could overtake the relayed message before it
	}
	if during := harness.Metric(t, node.Metrics(t), refusedTotal, "invalid_proof") - before; during < float64(len(labels)) {
		t.Errorf("only %v bad proofs came between the good ones", during)
	}
	wantPushed(t, subscriber, labels...)
}
