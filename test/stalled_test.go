package test

import (
	"crypto/rand"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport"
	"github.com/wakurouter/wakurouter/transport/client"
)

// stalledPeer can come back with the same key, and notes each message's version.
type stalledPeer struct {
	config client.Config
	heard  chan uint32
}

// newStalledPeers returns one for each way of taking pushes.
func newStalledPeers(t *testing.T) (peers []stalledPeer) {
	t.Helper()
	for _, muxer := range []client.Muxer{client.Yamux, client.Mplex} {
		for _, onePush := range []bool{false, true} {
			key, _, err := crypto.GenerateEd25519Key(rand.Reader)
			if err != nil {
				t.Fatal(err)
			}
			heard := make(chan uint32, 100)
			peers = append(peers, stalledPeer{client.Config{
				Identity: key, Muxer: muxer, OnePushPerStream: onePush,
				OnMessage: func(entry *messages.Entry) { heard <- entry.Message.Version },
			}, heard})
		}
	}
	return peers
}

func TestAStalledPeerIsCutOffAndFindsItsPushesWaiting(t *testing.T) {
	t.Parallel()
	const count = 40
	node := harness.Embed(t, supervisor.Config{NoStore: true, Network: transport.Config{PushTimeout: 3 * time.Second}})
	publish := func(version uint32, size int) {
		if _, err := node.Publish(t.Context(), rawShard0, &messages.WakuMessage{ContentTopic: rawChat, Version: version, Timestamp: time.Now().UnixNano(), Payload: make([]byte, size)}); err != nil {
			t.Fatal(err)
		}
	}
	var peers []stalledPeer
	var tunnels []*freezer
	for _, address := range node.Addrs() {
		tunnel := newFreezer(t, address)
		tunnels = append(tunnels, tunnel)
		for _, p := range newStalledPeers(t) {
			mustDialSubscriber(t, tunnel.address, p.config, rawChat)
			peers = append(peers, p)
		}
	}
	publish(0, 1)
	for _, p := range peers {
		harness.Receive(t, p.heard, "the first push")
	}
	for _, tunnel := range tunnels {
		tunnel.frozen.Store(true)
	}
	for i := range uint32(count) {
		publish(1+i, 100<<10)
	}
	harness.Eventually(t, "every peer to be cut off as stalled", func() bool {
		return int(harness.Metric(t, node.Metrics(), "wakurouter_cut_off_total", "stalled")) == len(peers)
	})

	for _, p := range peers {
		conn, err := client.Dial(t.Context(), node.Addrs()[0], p.config)
		if err != nil {
			t.Fatal(err)
		}
		for heard := map[uint32]bool{0: true}; len(heard) <= count; {
			version := harness.Receive(t, p.heard, "a push that waited")
			if heard[version] && version != 0 { // the first came just before the fault
				t.Fatalf("message %d came twice", version)
			}
			heard[version] = true
		}
		_ = conn.Close()
	}
}
