package test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
)

func rawLegacyPublish(t *testing.T, p *harness.Peer, pubsubTopic string, message harness.Fields) (success bool, info string) {
	t.Helper()
	request := harness.Fields{}.Text(1, "id").Bytes(2, harness.Fields{}.Text(1, pubsubTopic).Bytes(2, message))
	reply := p.Ask(t, harness.LegacyLightpush, request)
	reply.Get(t, 1)
	return reply.Get(t, 3).GetUint(t, 1) == 1, string(reply.Get(t, 3).Get(t, 2))
}

func TestALoneNodeTakesAMessageOnceByEitherLightpush(t *testing.T) {
	t.Parallel()
	node := harness.Embed(t, supervisor.Config{})
	p := connectLooping(t, node)
	const topic, shard = "/toychat/2/huilong/proto", "/waku/2/rs/0/3" // the example of the sharding spec
	rawFilter(t, p, 200, rawSubscribe, shard, topic)

	message := rawMessage(topic, "once")
	reply := p.Ask(t, harness.Lightpush, harness.Fields{}.Text(1, "mine").Bytes(21, message))
	wantStatus(t, reply, 200, "OK")
	if id, peers := string(reply.Get(t, 1)), reply.GetUint(t, 12); id != "mine" || peers != 1 {
		t.Errorf("id %q and %d relay peers; nwaku's client needs its id and at least one", id, peers)
	}
	if success, info := rawLegacyPublish(t, p, shard, message); !success {
		t.Errorf("the repeat failed: %s", info)
	}
	rawPublish(t, p, shard, rawMessage(topic, "next"))
	wantPayloads(t, p, "once", "next")
	wantMetric(t, node, 1, "wakurouter_dropped_total", "publish", "repeat")
}

// sizedMessage returns a message that is exactly size bytes encoded.
func sizedMessage(size int) harness.Fields {
	return rawMessage(rawChat, strings.Repeat("x", 2*size-len(rawMessage(rawChat, strings.Repeat("x", size)))))
}

func TestLightpushRefusesBadMessages(t *testing.T) {
	t.Parallel()
	node := harness.Embed(t, supervisor.Config{})
	p := connectLooping(t, node)
	rawFilter(t, p, 200, rawSubscribe, rawShard0, rawChat)
	for cause, c := range map[string]struct {
		pubsubTopic string
		message     harness.Fields
		code        uint64
	}{
		"153601 bytes":           {rawShard0, sizedMessage(150<<10 + 1), 413},
		"frame is too large":     {rawShard0, sizedMessage(1 << 20), 413},
		"content topic is empty": {rawShard0, rawMessage("", "x"), 420},
		"payload is empty":       {rawShard0, rawMessage(rawChat, ""), 420},
		"meta is 65 bytes":       {rawShard0, rawMessage(rawChat, "x").Text(11, strings.Repeat("m", 65)), 420},
		"needs a pubsub topic":   {"", rawMessage("chat", "x"), 420},
		"does not serve":         {"/waku/2/rs/0/8", rawMessage(rawChat, "x"), 421},
		`topic "waku/1"`:         {"waku/1", rawMessage(rawChat, "x"), 421},
		"undecodable":            {rawShard0, rawMessage("\xff", "x"), 400},
	} {
		wantStatus(t, p.Ask(t, harness.Lightpush, rawLightpushRequest(c.pubsubTopic, c.message)), c.code, cause)
		if success, info := rawLegacyPublish(t, p, c.pubsubTopic, c.message); success || !strings.Contains(info, cause) {
			t.Errorf("beta1 says %v %q, want a failure with %q", success, info, cause)
		}
	}
	wantStatus(t, p.Ask(t, harness.Lightpush, harness.Fields{}.Text(1, "id")), 420, "no message")

	largest := sizedMessage(150 << 10)
	rawPublish(t, p, rawShard0, largest)
	wantPayloads(t, p, string(largest.Get(t, 1)))
}

func TestWhatHistoryLeavesOutIsStillPushed(t *testing.T) {
	t.Parallel()
	config := supervisor.Config{}
	config.Retention.Age = time.Hour
	node := harness.Embed(t, config)
	p := connectLooping(t, node)
	rawFilter(t, p, 200, rawSubscribe, rawShard0, rawChat)
	dated := func(payload string, offset time.Duration) harness.Fields {
		return harness.Fields{}.Text(1, payload).Text(2, rawChat).Uint(10, protowire.EncodeZigZag(time.Now().Add(offset).UnixNano()))
	}

	wantStatus(t, p.Ask(t, harness.Lightpush, rawLightpushRequest(rawShard0, dated("future", 10*time.Hour))), 200, "not stored: future_timestamp")
	wantStatus(t, p.Ask(t, harness.Lightpush, rawLightpushRequest(rawShard0, dated("old", -2*time.Hour))), 200, "not stored: past_retention")
	rawPublish(t, p, rawShard0, dated("ephemeral", 0).Uint(31, 1))
	rawPublish(t, p, rawShard0, dated("dated", -time.Minute))
	rawPublish(t, p, rawShard0, harness.Fields{}.Text(1, "undated").Text(2, rawChat))
	wantPayloads(t, p, "future", "old", "ephemeral", "dated", "undated")

	page, err := node.Query(t.Context(), &messages.Query{})
	var stored []string
	for _, entry := range page.GetEntries() {
		stored = append(stored, string(entry.Message.Payload))
	}
	if err != nil || !slices.Equal(stored, []string{"dated", "undated"}) {
		t.Errorf("history has %q, %v", stored, err)
	}
	for _, reason := range []string{"future_timestamp", "past_retention", "ephemeral"} {
		wantMetric(t, node, 1, "wakurouter_dropped_total", "store", reason)
	}
}

func TestMetadataNamesTheShardsInEveryClientsForm(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		cluster messages.Cluster
		shards  []byte
	}{
		{messages.Cluster{}, []byte{0, 1, 2, 3, 4, 5, 6, 7}},
		{messages.Cluster{ID: 16, PubsubTopics: []string{"/waku/2/rs/16/64", "/waku/2/rs/1/5", "named"}}, []byte{64}},
	} {
		p := harness.Connect(t, harness.Embed(t, supervisor.Config{Cluster: c.cluster}).Addrs()[0])
		reply := p.Ask(t, harness.Metadata, harness.Fields{}.Uint(1, 99))
		unpacked := slices.Concat(reply.All(2)...)
		if reply.GetUint(t, 1) != uint64(c.cluster.ID) || len(reply.All(2)) != len(c.shards) ||
			!slices.Equal(unpacked, c.shards) || !slices.Equal(reply.Get(t, 3), c.shards) {
			t.Errorf("cluster %d: reply is %x", c.cluster.ID, []byte(reply))
		}
	}
}
