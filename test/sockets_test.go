package test

import (
	"net/http"
	"net/http/httptest"
	"slices"
	"testing"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/libp2p/go-libp2p/p2p/transport/websocket"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport"
)

func TestStockPeersWithEveryKindOfKeyUseEveryTransport(t *testing.T) {
	t.Parallel()
	site := httptest.NewTLSServer(nil) // for its certificate
	site.Close()
	transports := libp2p.ChainOptions(libp2p.NoTransports, libp2p.Transport(tcp.NewTCPTransport),
		libp2p.Transport(websocket.New, websocket.WithTLSClientConfig(site.Client().Transport.(*http.Transport).TLSClientConfig)))
	node := harness.Embed(t, supervisor.Config{Network: transport.Config{
		Listen: []string{"/ip4/127.0.0.1/tcp/0", "/ip4/127.0.0.1/tcp/0/ws", "/ip4/127.0.0.1/tcp/0/wss"}, TLS: site.TLS,
	}})
	if len(node.Addrs()) != 3 {
		t.Fatalf("the node is at %s", node.Addrs())
	}
	topic := harness.Topic{Pubsub: rawShard0, Content: rawChat}
	for _, kind := range crypto.KeyTypes {
		for _, address := range node.Addrs() {
			key, _, err := crypto.GenerateKeyPair(kind, 2048)
			if err != nil {
				t.Fatal(err)
			}
			p := harness.Connect(t, address, libp2p.Identity(key), transports, looping())
			subscriber := p.Subscribe(t, topic)
			subscriber.AwaitOnce(t, slices.Concat(
				p.Publish(t, topic, harness.Labels("large "+p.ID().String(), 2), 140_000),
				p.Publish(t, topic, harness.Labels("small "+p.ID().String(), 2), 0))...)
			if !slices.ContainsFunc(node.Peers(), func(known *messages.Peer) bool { return known.Id == p.ID().String() }) {
				t.Errorf("the node does not know the peer with a key of kind %d at %s", kind, address)
			}
			p.HangUp()
			harness.Eventually(t, "the node to see the peer leave", func() bool { return len(node.Peers()) == 0 })
		}
	}
}
