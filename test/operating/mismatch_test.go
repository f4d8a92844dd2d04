package operating

import (
	"io"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/wakurouter/wakurouter/test/internal/harness"
)

func TestThePeerListNamesAMismatchAndItsFlag(t *testing.T) {
	t.Parallel()
	const onShard0, onShard3 = "/myapp/1/chat/proto", "/toychat/2/huilong/proto"
	id := harness.Fields{}.Text(1, "id")
	metadata := func(cluster uint64, shards ...uint64) harness.Fields {
		fields := harness.Fields{}.Uint(1, cluster)
		for _, shard := range shards {
			fields = fields.Uint(2, shard)
		}
		return fields
	}
	filter := func(pubsubTopic, contentTopic string) harness.Fields {
		return id.Uint(2, 1).Text(10, pubsubTopic).Text(11, contentTopic)
	}
	node := harness.Serve(t)
	for name, c := range map[string]struct {
		agent    string
		protocol protocol.ID
		request  harness.Fields
		want     string
	}{
		"another cluster":       {"js-waku", harness.Metadata, metadata(1), "--cluster-id 1"},
		"nwaku's one shard":     {"nwaku", harness.Metadata, metadata(0, 0), "--cluster-shards 1"},
		"no shard in common":    {"nwaku", harness.Metadata, metadata(0, 32, 64), "--shard"},
		"some of the shards":    {"nwaku", harness.Metadata, metadata(0, 0, 5), ""},
		"no cluster named":      {"old", harness.Metadata, nil, ""},
		"a foreign filter":      {"old", harness.FilterSubscribe, filter("/waku/2/rs/16/32", onShard3), "--cluster-id 16"},
		"a foreign publish":     {"old", harness.Lightpush, id.Text(20, "/waku/2/rs/2/1").Bytes(21, harness.Fields{}.Text(2, onShard3)), "--cluster-id 2"},
		"a foreign query":       {"old", harness.StoreQuery, id.Text(10, "/waku/2/rs/3/1").Text(11, onShard3), "--cluster-id 3"},
		"a shard too many":      {"old", harness.FilterSubscribe, filter("/waku/2/rs/0/8", onShard3), "--shard"},
		"a query for one too":   {"old", harness.StoreQuery, id.Text(10, "/waku/2/rs/0/8").Text(11, onShard3), "--shard"},
		"a wider node's copy":   {"wakurouter", harness.StoreQuery, id.Text(10, "/waku/2/rs/0/8"), ""},
		"nwaku's light client":  {"nwaku-v0.37.1", harness.FilterSubscribe, filter(shard0, onShard3), "--cluster-shards 1"},
		"the right first shard": {"nwaku-v0.37.1", harness.FilterSubscribe, filter(shard0, onShard0), ""},
		"a shard by choice":     {"go-waku", harness.FilterSubscribe, filter(shard0, onShard3), ""},
	} {
		p := harness.Connect(t, node.TCP, libp2p.UserAgent(c.agent))
		mismatch := func() (_ string, identified bool) {
			for _, listed := range decode[[]struct{ Multiaddr, Agent, Mismatch string }](t, request{url: node.HTTP + "/admin/v1/peers"}.want(t, 200)) {
				if strings.HasSuffix(listed.Multiaddr, p.ID().String()) {
					return listed.Mismatch, listed.Agent != ""
				}
			}
			return "", false
		}
		harness.Eventually(t, "the node to know the agent", func() bool { _, identified := mismatch(); return identified })
		p.Ask(t, c.protocol, c.request)
		if got, _ := mismatch(); !strings.Contains(got, c.want) || c.want == "" && got != "" {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}

// nwaku dials its static nodes before it joins its shards, so it first names none.
func TestAnNwakuThatDialsInAsItStartsIsAskedForItsShards(t *testing.T) {
	t.Parallel()
	const relay = "/vac/waku/relay/2.0.0"
	for _, joinsFirst := range []bool{false, true} {
		node := harness.Serve(t)
		p, cluster0 := harness.Connect(t, node.TCP), harness.Fields{}.Uint(1, 0)
		p.SetStreamHandler(relay, func(stream network.Stream) { _, _ = io.Copy(io.Discard, stream) })
		p.SetStreamHandler(harness.Metadata, func(stream network.Stream) {
			defer stream.Close()
			_, _ = stream.Write(cluster0.Uint(2, 0).Frame())
			_, _ = io.Copy(io.Discard, stream)
		})
		if !joinsFirst {
			p.Ask(t, harness.Metadata, cluster0)
		}
		_, err := p.Open(t, relay).Write(harness.Fields{}.Bytes(1, harness.Fields{}.Uint(1, 1).Text(2, shard0)).Frame())
		must(t, err)
		if joinsFirst {
			harness.Eventually(t, "the peer to relay", func() bool {
				return strings.Contains(request{url: node.HTTP + "/admin/v1/peers/relay"}.want(t, 200), p.ID().String())
			})
			p.Ask(t, harness.Metadata, cluster0)
		}
		awaitLog(t, node, "--cluster-shards 1")
	}
}

func TestANamedPeerOfAnotherClusterShowsInHealth(t *testing.T) {
	t.Parallel()
	node := harness.Serve(t, "--peer", harness.Serve(t, "--cluster-id", "16").TCP)
	awaitLog(t, node, "kind=peer_mismatch")
	harness.Eventually(t, "health to name the flag", func() bool {
		return strings.Contains(request{url: node.HTTP + "/health"}.want(t, 200), "--cluster-id 16")
	})
}
