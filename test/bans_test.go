package test

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/network"

	"github.com/wakurouter/wakurouter/actors"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport/client"
	"github.com/wakurouter/wakurouter/transport/mail"
)

func ban(t *testing.T, node *supervisor.Node, target string) {
	t.Helper()
	_, err := node.Ban(target, 0, "")
	wantNoError(t, err)
}

// awaitRefusals waits for a door to refuse someone after this call.
func awaitRefusals(t *testing.T, node *supervisor.Node, door string, meanwhile func()) {
	t.Helper()
	count := func() float64 { return harness.Metric(t, node.Metrics(), "wakurouter_ban_refusals_total", door) }
	before := count()
	harness.Eventually(t, "a refusal at the door "+door, func() bool {
		meanwhile()
		return count() > before
	})
}

// wantKeptOut has a peer come back, and publish if it gets so far.
func wantKeptOut(t *testing.T, node *supervisor.Node, p *harness.Peer) {
	t.Helper()
	harness.Eventually(t, "the connection to be cut", func() bool { return !p.IsConnected() })
	awaitRefusals(t, node, "libp2p", func() {
		if p.Connect(network.WithForceDirectDial(t.Context(), "test"), p.Node) != nil {
			return
		}
		if stream, err := p.NewStream(network.WithNoDial(t.Context(), "test"), p.Node.ID, harness.Lightpush); err == nil {
			_, _ = stream.Write(harness.Fields{}.Text(20, rawShard0).Bytes(21, harness.Fields{}.Text(1, "hi").Text(2, "/a/1/b/c")).Frame())
			if n, _ := stream.Read(make([]byte, 1)); n > 0 {
				t.Error("a banned peer was answered")
			}
		}
	})
	harness.Eventually(t, "the new connection to be cut", func() bool { return !p.IsConnected() })
}

func TestABanHoldsOnEitherHost(t *testing.T) {
	t.Parallel()
	for _, whose := range []string{"the node's", "the caller's"} {
		t.Run(whose, func(t *testing.T) {
			t.Parallel()
			var config supervisor.Config
			if whose == "the caller's" {
				config.Network.Host = harness.NewHost(t, libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0"))
			}
			node, topic := harness.Embed(t, config), harness.Topic{Pubsub: rawShard0, Content: "/a/1/b/c"}
			join := func() *harness.Subscriber { return harness.Connect(t, node.Addrs()[0]).Subscribe(t, topic) }
			present, absent, bystander := join(), join(), join()
			absent.HangUp()
			harness.Eventually(t, "a peer to be away", func() bool { return node.Status().SubscribersAway == 1 })

			ban(t, node, present.ID().String())
			ban(t, node, absent.ID().String())
			harness.Eventually(t, "their subscriptions to end", func() bool {
				return len(node.Subscribers()) == 1 && harness.Metric(t, node.Metrics(), "wakurouter_subscribers_ended_total", "banned") == 2
			})
			wantKeptOut(t, node, present.Peer)
			wantKeptOut(t, node, absent.Peer)
			bystander.Await(t, bystander.Publish(t, topic, harness.Labels("still served", 1), 20)...)

			ban(t, node, "127.0.0.0/8")
			harness.Eventually(t, "the subscriptions at the address to end", func() bool { return len(node.Subscribers()) == 0 })
			wantKeptOut(t, node, bystander.Peer)
			wantNoError(t, node.Unban("127.0.0.0/8"))
			bystander.Return(t)
			bystander.WantPing(t, 404)
		})
	}
}

func TestTheServiceIsStillTheTree(t *testing.T) {
	t.Parallel()
	node := harness.Embed(t, supervisor.Config{NoStore: true})
	if tree, is := node.Service().(*actors.Tree); !is || tree.PID() != node.PID() {
		t.Errorf("it is a %T, which a program of the first release does not expect", node.Service())
	}
}

func TestADisconnectedPeerMissesNothing(t *testing.T) {
	t.Parallel()
	node, topic := harness.Embed(t, supervisor.Config{}), harness.Topic{Pubsub: rawShard0, Content: "/a/1/b/c"}
	phone, publisher := harness.Connect(t, node.Addrs()[0]).Subscribe(t, topic), harness.Connect(t, node.Addrs()[0])
	if closed, err := node.Disconnect(phone.ID().String()); closed != 1 || err != nil {
		t.Fatalf("closed %d connections: %v", closed, err)
	}
	harness.Eventually(t, "the connection to end", func() bool { return !phone.IsConnected() })
	missed := publisher.Publish(t, topic, harness.Labels("meanwhile", 3), 20)
	phone.Return(t)
	phone.Await(t, missed...)
}

func TestOurClientIsToldOfItsBan(t *testing.T) {
	t.Parallel()
	node := harness.Embed(t, supervisor.Config{NoStore: true})
	conn, err := client.Dial(t.Context(), node.Addrs()[0], client.Config{})
	wantNoError(t, err)
	defer conn.Close()
	ban(t, node, conn.ID().String())
	if harness.Receive(t, conn.Done(), "the connection to end"); !errors.Is(conn.Err(), messages.CloseBanned) {
		t.Errorf("it ended with %v", conn.Err())
	}
}

func TestTheNodeDialsNobodyWhoIsBanned(t *testing.T) {
	t.Parallel()
	for how, configure := range map[string]func(c *supervisor.Config, address string){
		"a relay peer":  func(c *supervisor.Config, address string) { c.Network.Peers = []string{address} },
		"a store peer":  func(c *supervisor.Config, address string) { c.StorePeers = []string{address} },
		"an entry node": func(c *supervisor.Config, address string) { c.Network.EntryNodes = []string{address} },
		"a relay peer by its name": func(c *supervisor.Config, address string) {
			c.Network.Peers = []string{strings.Replace(address, "/ip4/127.0.0.1/", "/dns4/localhost/", 1)}
		},
	} {
		for _, by := range []string{"id", "address"} {
			t.Run(how+" by "+by, func(t *testing.T) {
				t.Parallel()
				var config supervisor.Config
				other := harness.Embed(t, config)
				configure(&config, other.Addrs()[0])
				node, target := harness.Embed(t, config), map[string]string{"id": idOfNode(other), "address": "127.0.0.1"}[by]
				harness.Eventually(t, "the node to connect", func() bool { return len(other.Peers()) > 0 })
				ban(t, node, target)
				awaitRefusals(t, node, "dial", func() {})
				harness.Eventually(t, "the connection to end", func() bool { return len(other.Peers()) == 0 })
				wantNoError(t, node.Unban(target))
				harness.Eventually(t, "the node to connect again", func() bool { return len(other.Peers()) > 0 })
			})
		}
	}
}

func TestABannedNodeCannotFollowHistoryUnderItsOtherKey(t *testing.T) {
	t.Parallel()
	node := harness.Embed(t, supervisor.Config{})
	follower := harness.Embed(t, supervisor.Config{StorePeers: node.Addrs()[:1]})
	harness.Eventually(t, "the follower to connect", func() bool { return len(node.Peers()) == 1 })
	ban(t, node, idOfNode(follower))
	awaitRefusals(t, node, "libp2p", func() {})
	harness.Eventually(t, "the connection to end", func() bool { return len(node.Peers()) == 0 })
}

func TestABanEndsByItself(t *testing.T) {
	t.Parallel()
	other := harness.Embed(t, relayingWith())
	node := harness.Embed(t, relayingWith())
	made, err := node.Ban(idOfNode(other), 300*time.Millisecond, "for a moment")
	wantNoError(t, err)
	wantNoError(t, node.AddPeer(other.Addrs()[0]))
	awaitRelayPeers(t, node, 1)
	if early := time.Until(time.Unix(0, made.Until)); early > 0 || len(node.Bans()) > 0 {
		t.Errorf("connected %v before the end, with the bans %v", early, node.Bans())
	}
}

func TestABanHoldsOnTheMailserversPort(t *testing.T) {
	t.Parallel()
	node := harness.Embed(t, supervisor.Config{})
	server, err := mail.Listen(mail.Config{Address: "127.0.0.1:0"}, node.Service())
	wantNoError(t, err)
	defer server.Close()
	config := mail.ClientConfig{PrivateKey: slices.Repeat([]byte{7}, 32), Deliver: func(mail.Envelope) {}}
	phone := dialMail(t, server.URL(), config)
	harness.Eventually(t, "the peer to subscribe", func() bool { return len(node.Subscribers()) == 1 })

	ban(t, node, server.Peers()[0].Id)
	harness.Receive(t, phone.Done(), "the connection to end")
	harness.Eventually(t, "the subscription to end", func() bool { return len(node.Subscribers()) == 0 })
	if _, err := mail.Dial(t.Context(), server.URL(), config); err == nil {
		t.Error("a banned peer was greeted")
	}

	bystander := dialMail(t, server.URL(), mail.ClientConfig{})
	postMail(t, bystander, "still served")
	ban(t, node, "127.0.0.1")
	harness.Receive(t, bystander.Done(), "the connection at the address to end")
	if _, err := mail.Dial(t.Context(), server.URL(), mail.ClientConfig{}); err == nil {
		t.Error("a peer at a banned address was greeted")
	}
}
