package client_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"testing"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/p2p/protocol/ping"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/client"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

func TestPublishFindsTheShardFromMetadata(t *testing.T) {
	// The shard of this topic among eight is a vector of the sharding specification.
	const toychat = "/toychat/2/huilong/proto"
	for _, test := range []struct {
		name       string
		metadata   *wire.Metadata
		shardCount uint16
		want       string
	}{
		{"no metadata", nil, 0, messages.DefaultPubsubTopic},
		{"no shards on cluster 0", &wire.Metadata{ClusterId: new(uint32(0))}, 0, messages.DefaultPubsubTopic},
		{"eight shards", &wire.Metadata{ClusterId: new(uint32(7)), Shards: []uint32{0, 1, 2, 3, 4, 5, 6, 7}}, 0, "/waku/2/rs/7/3"},
		{"one shard, in the older field", &wire.Metadata{ShardsUnpacked: []uint32{0}}, 0, "/waku/2/rs/0/0"},
		{"part of a cluster", &wire.Metadata{ClusterId: new(uint32(7)), Shards: []uint32{3}}, 0, "/waku/2/rs/7/3"},
		{"part of the public cluster", &wire.Metadata{ClusterId: new(uint32(1)), Shards: []uint32{0}}, 0, "/waku/2/rs/1/3"},
		{"a configured count", &wire.Metadata{Shards: []uint32{0}}, 2, "/waku/2/rs/0/1"},
	} {
		t.Run(test.name, func(t *testing.T) {
			node := newStandIn(t)
			if test.metadata != nil {
				answer(node, wire.MetadataID, func(*wire.Metadata) proto.Message { return test.metadata })
			}
			var requests journal[*wire.LightpushRequest]
			answer(node, wire.LightpushID, func(request *wire.LightpushRequest) proto.Message {
				requests.add(request)
				return &wire.LightpushResponse{StatusCode: new(uint32(200))}
			})
			message := &messages.WakuMessage{ContentTopic: toychat, Payload: []byte("hi")}
			entry, err := dial(t, node.address(), client.Config{ShardCount: test.shardCount}).Publish(t.Context(), "", message)
			must(t, err)
			sent := requests.all()[0]
			if !proto.Equal(entry, messages.NewEntry(test.want, sent.Message, 0)) || sent.GetPubsubTopic() != test.want {
				t.Errorf("sent %v and returned %v, want both under %s", sent, entry, test.want)
			}
			if sent.Message.Timestamp == 0 || message.Timestamp != 0 {
				t.Error("the timestamp belongs in the message sent, and not in the caller's")
			}
		})
	}
}

func TestPublishFallsBackToBeta1(t *testing.T) {
	node := newStandIn(t)
	answer(node, wire.LegacyLightpushID, func(rpc *wire.LegacyLightpushRPC) proto.Message {
		good := string(rpc.Request.Message.Payload) == "good" && rpc.Request.GetPubsubTopic() == shard
		return &wire.LegacyLightpushRPC{Response: &wire.LegacyLightpushRPC_Response{IsSuccess: &good, Info: new("no\x1b[2J")}}
	})
	conn := dial(t, node.address(), client.Config{})
	_, err := conn.Publish(t.Context(), shard, text("good"))
	must(t, err)
	_, err = conn.Publish(t.Context(), shard, text("bad"))
	wantError(t, err, `refused the message: "no\x1b[2J"`)
}

func TestRequestsThatFail(t *testing.T) {
	node := newStandIn(t)
	conn := dial(t, node.address(), client.Config{})
	for cause, handler := range map[string]network.StreamHandler{
		"without an answer": func(network.Stream) {},
		"too large":         func(s network.Stream) { _, _ = s.Write([]byte{0xff, 0xff, 0x7f}) },
		"truncated":         func(s network.Stream) { _, _ = s.Write([]byte{9, 1}) },
		"undecodable":       func(s network.Stream) { _, _ = s.Write([]byte{1, 0xff}) },
		`505: "no peers"`: func(s network.Stream) {
			_ = wire.WriteMessage(s, &wire.LightpushResponse{StatusCode: new(uint32(505)), StatusDesc: new("no peers")})
		},
	} {
		node.SetStreamHandler(wire.LightpushID, func(s network.Stream) {
			_, _ = wire.ReadFrame(s, wire.MaxMessageFrame)
			handler(s)
			_ = s.Close()
		})
		_, err := conn.Publish(t.Context(), shard, text("hi"))
		wantError(t, err, cause)
	}
	_, err := conn.Publish(t.Context(), shard, text(""))
	wantCode(t, err, messages.Code_CODE_INVALID_MESSAGE)
	if _, err := conn.Page(t.Context(), nil); !errors.Is(err, errors.ErrUnsupported) {
		t.Errorf("a node without a store gave %v", err)
	}
	if err := conn.Subscribe(t.Context(), shard, chat); !errors.Is(err, errors.ErrUnsupported) {
		t.Errorf("a node without filter gave %v", err)
	}
}

func TestASilentNodeTimesOutAndCloseInterrupts(t *testing.T) {
	node := newStandIn(t)
	asked := make(chan network.Stream, 2)
	node.SetStreamHandler(wire.FilterSubscribeID, func(s network.Stream) { asked <- s })
	conn := dial(t, node.address(), client.Config{Timeout: brief})
	if err := conn.Ping(t.Context()); !errors.Is(err, context.DeadlineExceeded) || err.Error() != "no answer within 5s" {
		t.Errorf("got %v", err)
	}
	go func() {
		<-asked
		<-asked
		_ = conn.Close()
	}()
	if err := conn.Ping(t.Context()); !errors.Is(err, client.ErrClosed) {
		t.Errorf("got %v", err)
	}
}

func TestANodeThatGoesEndsTheConn(t *testing.T) {
	node := newStandIn(t)
	conn := dial(t, node.address(), client.Config{})
	must(t, node.Close())
	eventually(t, "the end", func() bool { return conn.Err() != nil })
	wantError(t, conn.Ping(t.Context()), "connection was lost")
}

func TestWhatTheClientTellsANode(t *testing.T) {
	node := newStandIn(t)
	conn := dial(t, node.address(), client.Config{})

	stream := node.streamToClient(t, wire.MetadataID)
	asked, answered := &wire.Metadata{ClusterId: new(uint32(16)), Shards: []uint32{32, 64}}, &wire.Metadata{}
	must(t, wire.WriteMessage(stream, asked))
	must(t, wire.ReadMessage(stream, wire.MaxMetadataFrame, answered))
	if !proto.Equal(asked, answered) {
		t.Errorf("the client claims %v to a node of %v", answered, asked)
	}
	must(t, (<-ping.Ping(t.Context(), node, conn.ID())).Error)

	agent, _ := node.Peerstore().Get(conn.ID(), "AgentVersion")
	// nwaku drops a subscriber that does not list filter-push.
	if spoken, _ := node.Peerstore().SupportsProtocols(conn.ID(), wire.FilterPushID); agent != "wakurouter" || len(spoken) != 1 {
		t.Errorf("identify gave agent %q and protocols %v", agent, spoken)
	}
	if addresses := node.Peerstore().Addrs(conn.ID()); len(addresses) > 0 {
		t.Errorf("identify gave away %v", addresses)
	}
	if other := dial(t, node.address(), client.Config{}); other.ID() == conn.ID() {
		t.Error("two connections share an identity")
	}
}

func TestPushesOnOneStream(t *testing.T) {
	for onePerStream, want := range map[bool][]string{false: {"0", "1", "2"}, true: {"0"}} {
		node := newStandIn(t)
		var got journal[*messages.Entry]
		dial(t, node.address(), client.Config{OnMessage: got.add, OnePushPerStream: onePerStream})
		stream := node.streamToClient(t, wire.FilterPushID)
		for i := range 3 {
			_ = wire.WriteMessage(stream, &wire.FilterPush{Message: text(strconv.Itoa(i)), PubsubTopic: new(shard)})
		}
		_ = stream.CloseWrite()
		_, _ = io.Copy(io.Discard, stream) // ends when the client has finished with it
		if !slices.Equal(payloads(got.all()), want) {
			t.Errorf("one push a stream %v: got %v, want %v", onePerStream, payloads(got.all()), want)
		}
	}
}

func TestABadPushCostsOnlyItsStream(t *testing.T) {
	node := newStandIn(t)
	var got journal[*messages.Entry]
	dial(t, node.address(), client.Config{OnMessage: got.add})
	for _, frame := range [][]byte{{1, 0xff}, {0xff, 0xff, 0xff, 0x7f}} {
		stream := node.streamToClient(t, wire.FilterPushID)
		_, _ = stream.Write(frame)
		if _, err := stream.Read(make([]byte, 1)); !errors.Is(err, network.ErrReset) {
			t.Errorf("% x: got %v, want a reset", frame, err)
		}
	}
	must(t, wire.WriteMessage(node.streamToClient(t, wire.FilterPushID), &wire.FilterPush{Message: text("fine"), PubsubTopic: new(shard)}))
	if entry := got.await(t, 1)[0]; !proto.Equal(entry, messages.NewEntry(shard, text("fine"), entry.ReceivedAt)) {
		t.Errorf("got %v", entry)
	}
}

func TestSubscribeSplitsByShardAndCount(t *testing.T) {
	node := newStandIn(t)
	node.serveShards(1, 0, 1, 2, 3, 4, 5, 6, 7)
	var requests journal[string]
	node.serveFilter(func(request *wire.FilterRequest) uint32 {
		requests.add(fmt.Sprint(request.GetPubsubTopic(), " ", len(request.ContentTopics)))
		return 200
	})
	topics := []string{"/myapp/1/a/proto", "/myapp/1/a/proto"}
	for i := range 150 {
		topics = append(topics, fmt.Sprintf("/toychat/2/%d/proto", i))
	}
	conn := dial(t, node.address(), client.Config{})
	must(t, conn.Subscribe(t.Context(), "", topics...))
	if want := []string{"/waku/2/rs/1/0 1", "/waku/2/rs/1/3 100", "/waku/2/rs/1/3 50"}; !slices.Equal(requests.all(), want) {
		t.Errorf("got %v, want %v", requests.all(), want)
	}
	wantError(t, conn.Subscribe(t.Context(), "", "chat"), "needs a pubsub topic")
	wantError(t, conn.Subscribe(t.Context(), shard, ""), "content topic is empty")
	wantError(t, conn.Subscribe(t.Context(), shard), "no content topic")
}

func TestSubscribeFallsBackToBeta1(t *testing.T) {
	node := newStandIn(t)
	var requests journal[*wire.LegacyFilterRPC]
	answer(node, wire.LegacyFilterID, func(rpc *wire.LegacyFilterRPC) proto.Message {
		requests.add(rpc)
		return nil
	})
	var got journal[*messages.Entry]
	conn := dial(t, node.address(), client.Config{OnMessage: got.add})
	must(t, conn.Subscribe(t.Context(), shard, chat, "other"))
	must(t, conn.Ping(t.Context()))
	must(t, conn.Unsubscribe(t.Context(), shard, "other"))
	on, off := requests.all()[0], requests.all()[1]
	// go-waku finds a subscription only by its id, and reads one topic from each filter.
	if !on.Request.GetSubscribe() || off.Request.GetSubscribe() || on.GetRequestId() != off.GetRequestId() || len(on.Request.ContentFilters) != 2 {
		t.Errorf("got %v, then %v", on, off)
	}
	push := &wire.LegacyFilterRPC_Push{Messages: []*messages.WakuMessage{text("a"), text("b")}}
	must(t, wire.WriteMessage(node.streamToClient(t, wire.LegacyFilterID), &wire.LegacyFilterRPC{RequestId: on.RequestId, Push: push}))
	if entries := got.await(t, 2); !slices.Equal(payloads(entries), []string{"a", "b"}) || entries[1].PubsubTopic != shard {
		t.Errorf("got %v", entries)
	}
}
