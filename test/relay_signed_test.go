package test

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/decred/dcrd/dcrec/secp256k1/v4"
	"github.com/decred/dcrd/dcrec/secp256k1/v4/ecdsa"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/test/internal/nimrelay"
	"github.com/wakurouter/wakurouter/transport"
)

var shardKey = secp256k1.PrivKeyFromBytes([]byte("the key of shard zero, for tests"))

func protecting(config supervisor.Config) supervisor.Config {
	config.Network.ProtectedShards = []transport.ProtectedShard{{Shard: 0, PublicKey: hex.EncodeToString(shardKey.PubKey().SerializeCompressed())}}
	return config
}

func signedAgo(payload string, age time.Duration) harness.Fields {
	timestamp := time.Now().Add(-age).UnixNano()
	digest := sha256.Sum256(append(binary.LittleEndian.AppendUint64([]byte(rawShard0+payload+rawChat), uint64(timestamp)), 0))
	signature := ecdsa.SignCompact(shardKey, digest[:], true)[1:]
	return harness.Fields{}.Text(1, payload).Text(2, rawChat).Uint(10, protowire.EncodeZigZag(timestamp)).Bytes(11, signature)
}

// forged has the signature of another payload.
func forged(payload string) harness.Fields { return signedAgo("other", 0).Text(1, payload) }

func scoreAt(node *supervisor.Node, id string) float64 {
	for _, p := range node.Peers() {
		if p.GetId() == id {
			return p.GetScore()
		}
	}
	return 0
}

func awaitRelayStreams(t *testing.T, node *supervisor.Node, count float64) {
	t.Helper()
	wantMetric(t, node, count, "wakurouter_relay_peers")
	wantMetric(t, node, 0, "wakurouter_relay_named_peers_down")
}

func TestNothingUnsignedEntersASignedShardByAnyDoorButHistory(t *testing.T) {
	t.Parallel()
	nim := nimrelay.Start(t, nimrelay.Habits{Topic: rawShard0})
	config := protecting(naming(nim.Addr()))
	config.NoStore = false
	node := harness.Embed(t, config)
	phone := subscribedTo(t, node)
	awaitRelayStreams(t, node, 1)

	for message, why := range map[string]string{
		string(rawMessage(rawChat, "bare")): "64 bytes", string(forged("forged")): "the shard's key", string(signedAgo("stale", time.Hour)): "5 minutes",
	} {
		wantStatus(t, phone.Ask(t, harness.Lightpush, rawLightpushRequest(rawShard0, harness.Fields(message))), 420, why)
	}
	bare := &messages.WakuMessage{Payload: []byte("bare"), ContentTopic: rawChat, Timestamp: time.Now().UnixNano()}
	if _, err := node.Publish(t.Context(), rawShard0, bare); err == nil || !strings.Contains(err.Error(), "signed shard validation failed") {
		t.Errorf("the embedding program's own gets %v", err)
	}
	for _, request := range []*messages.Publish{
		{PubsubTopic: rawShard0, Message: bare, Origin: messages.Origin_ORIGIN_BACKFILL}, {PubsubTopic: "/waku/2/rs/0/1", Message: bare},
	} {
		if _, err := transport.PublishAndWait(t.Context(), node.Service(), request); err != nil {
			t.Errorf("%v gets %v", request, err)
		}
	}
	wantStatus(t, phone.Ask(t, harness.Lightpush, rawLightpushRequest(rawShard0, signedAgo("ageing", 286*time.Second))), 200, "not relayed")
	rawPublish(t, phone, rawShard0, signedAgo("good", 0))
	wantPayloads(t, phone, "ageing", "good")
	harness.Eventually(t, "a relayed message", func() bool { return len(nim.Counts().Payloads) > 0 })
	if got := nim.Counts().Payloads; !slices.Equal(got, []string{"good"}) {
		t.Errorf("relayed %q", got)
	}
	wantMetric(t, node, 4, "wakurouter_validator_refused_total", "signed_shard")
	wantMetric(t, node, 1, relayDropped, "too_old_to_forward")
}

func TestAForgerIsScoredOutWhileStockPubsubGetsOnlyWhatIsSigned(t *testing.T) {
	t.Parallel()
	named, forger := nimrelay.Start(t, nimrelay.Habits{Topic: rawShard0}), nimrelay.Start(t, nimrelay.Habits{Topic: rawShard0})
	node := harness.Embed(t, protecting(naming(named.Addr())))
	phone, stock := subscribedTo(t, node), stockPeer{Peer: harness.Connect(t, node.Addrs()[0])}
	stock.topic, stock.gossiped = joinGossip(t, stock.Peer)
	if err := forger.Connect(t.Context(), stock.Node); err != nil {
		t.Fatal(err)
	}
	awaitRelayStreams(t, node, 3)
	harness.Eventually(t, "a place in the mesh", func() bool { return scoreAt(node, forger.ID().String()) > 0 })

	for _, payload := range numbered("forged", 5) {
		forger.Publish(forged(payload))
	}
	harness.Eventually(t, "the forger to be pruned", func() bool { return forger.Counts().Pruned > 0 })
	wantMetric(t, node, 1, "wakurouter_relay_peers_scored_out")
	for _, payload := range numbered("more", 200) {
		forger.Publish(forged(payload))
		named.Publish(forged("named " + payload))
	}
	harness.Eventually(t, "the forger to be cut off", func() bool { return len(forger.Network().Peers()) == 0 })

	named.Publish(signedAgo("from the named peer", 0))
	stock.want(t, "from the named peer")
	for _, message := range []harness.Fields{rawMessage(rawChat, ""), signedAgo("stale", time.Hour), signedAgo("from stock", 0)} {
		if err := stock.topic.Publish(t.Context(), message); err != nil {
			t.Fatal(err)
		}
	}
	wantPayloads(t, phone, "from the named peer", "from stock")
	harness.Eventually(t, "the named peer to be served still", func() bool { return slices.Contains(named.Counts().Payloads, "from stock") })
	harness.Eventually(t, "the scores", func() bool { return scoreAt(node, stock.ID().String()) > 0 && scoreAt(node, named.ID().String()) < 0 })
	if named.Counts().Pruned > 0 {
		t.Error("the named peer was pruned")
	}
}
