//go:build unix

package bench

import (
	"context"
	"sync"
	"testing"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/network"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/transport"
)

const loopback = "/ip4/127.0.0.1/tcp/0"

type server struct {
	address string
	publish func(*messages.WakuMessage)
}

// startNode starts the product, with its default limits and no history.
func startNode(b *testing.B) server {
	node, err := supervisor.Start(b.Context(), supervisor.Config{NoStore: true, Network: transport.Config{Listen: []string{loopback}}})
	check(b, err)
	b.Cleanup(func() { check(b, node.Shutdown(context.Background())) })
	return server{node.Addrs()[0], func(message *messages.WakuMessage) {
		_, err := node.Publish(b.Context(), pubsubTopic, message)
		check(b, err)
	}}
}

// startPlain starts the baseline: a stock host with no limits, which encodes a
// push once and has a goroutine for each peer open a stream, write and close.
func startPlain(b *testing.B) server {
	h, err := newStockHost(libp2p.ListenAddrStrings(loopback))
	check(b, err)
	b.Cleanup(func() { check(b, h.Close()) })
	ctx := b.Context()
	var mu sync.Mutex
	var queues []chan []byte
	h.SetStreamHandler(subscribeID, func(request network.Stream) {
		queue := make(chan []byte, 16)
		mu.Lock()
		queues = append(queues, queue)
		mu.Unlock()
		_, _ = request.Write(protowire.AppendBytes(nil, accepted())) // The peer reports a failure.
		_ = request.Close()
		for {
			select {
			case <-ctx.Done():
				return
			case frame := <-queue:
				// A push that fails is missed by the peers, which report it.
				if s, err := h.NewStream(ctx, request.Conn().RemotePeer(), pushID); err == nil {
					_, _ = s.Write(frame)
					_ = s.Close()
				}
			}
		}
	})
	return server{h.Addrs()[0].String() + "/p2p/" + h.ID().String(), func(message *messages.WakuMessage) {
		encoded, err := proto.Marshal(message)
		check(b, err)
		frame := protowire.AppendBytes(nil, appendField(appendField(nil, 1, encoded), 2, []byte(pubsubTopic)))
		mu.Lock()
		defer mu.Unlock()
		for _, queue := range queues {
			queue <- frame
		}
	}}
}
