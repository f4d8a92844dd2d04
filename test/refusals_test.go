package test

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport"
	"github.com/wakurouter/wakurouter/transport/client"
)

func TestARefusalEchoesTheIDWheneverItCanBeRead(t *testing.T) {
	t.Parallel()
	p := harness.Connect(t, harness.Embed(t, supervisor.Config{}).Addrs()[0])
	mine := harness.Fields{}.Text(1, "mine")
	long := slices.Clone(mine).Bytes(50, make([]byte, 5000)).Frame()
	for _, id := range []protocol.ID{harness.FilterSubscribe, harness.Lightpush, harness.LegacyLightpush, harness.StoreQuery} {
		for cause, sent := range map[string][]byte{
			"too large":   slices.Clone(mine).Bytes(50, make([]byte, 3<<20)).Frame(),
			"truncated":   long[:len(long)-1],
			"undecodable": append(slices.Clone(mine), 0xff).Frame(),
		} {
			reply, err := p.Send(t, id, sent)
			if err != nil || string(reply.Get(t, 1)) != "mine" || !strings.Contains(string(reply), cause) {
				t.Errorf("%s, %s: the reply is %q: %v", id, cause, string(reply), err)
			}
		}
	}
	if reply, err := p.Send(t, harness.Lightpush, long[:5]); err != nil || string(reply.Get(t, 1)) != "N/A" {
		t.Errorf("with half an id, the reply is %q: %v", string(reply), err)
	}
}

func TestAFilterFrameHoldsAllThatAPeerMaySubscribeTo(t *testing.T) {
	t.Parallel()
	p := harness.Connect(t, harness.Embed(t, supervisor.Config{}).Addrs()[0])
	var topics []string
	for i := range 1000 {
		topics = append(topics, fmt.Sprintf("%0*d", messages.MaxTopicSize, i))
	}
	rawFilter(t, p, 404, rawPing, rawShard0, topics...)
}

func TestAFullNodeSaysSoAndServesARelayPeerOnceThereIsRoom(t *testing.T) {
	t.Parallel()
	node := harness.Embed(t, supervisor.Config{Network: transport.Config{MaxConnections: 1}})
	first := mustDialSubscriber(t, node.Addrs()[0], client.Config{}, rawChat)

	late, err := client.Dial(t.Context(), node.Addrs()[0], client.Config{})
	if err == nil {
		defer late.Close()
		harness.Receive(t, late.Done(), "the node to close the connection")
		err = late.Err()
	}
	if !errors.Is(err, &network.ConnError{Remote: true, ErrorCode: 0x1002}) || !strings.Contains(err.Error(), "the node is full") {
		t.Errorf("the client says %v", err)
	}

	address, err := peer.AddrInfoFromString(node.Addrs()[0])
	if err != nil {
		t.Fatal(err)
	}
	relaying := &harness.Peer{Host: harness.NewHost(t), Node: *address}
	relaying.SetStreamHandler("/vac/waku/relay/2.0.0", func(s network.Stream) { _, _ = io.Copy(io.Discard, s) })
	relaying.Dial(t)
	rawFilter(t, relaying, 503, rawPing, "")
	_ = first.Close()
	harness.Eventually(t, "the relay peer to be served", func() bool {
		return relaying.Ask(t, harness.FilterSubscribe, rawFilterRequest(rawPing, "")).GetUint(t, 10) == 404
	})
}

func TestTheLightpushFrameFollowsTheLimitOnMessages(t *testing.T) {
	t.Parallel()
	const limit = messages.LargestMessageSize
	p := harness.Connect(t, harness.Embed(t, supervisor.Config{Cluster: messages.Cluster{MaxMessageSize: limit}}).Addrs()[0])
	rawFilter(t, p, 200, rawSubscribe, rawShard0, rawChat)
	largest := sizedMessage(limit)
	rawPublish(t, p, rawShard0, largest)
	wantPayloads(t, p, string(largest.Get(t, 1)))
	wantStatus(t, p.Ask(t, harness.Lightpush, rawLightpushRequest(rawShard0, sizedMessage(3*limit))), 413, "frame is too large")
}
