package test

import (
	"slices"
	"strings"
	"testing"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport"
)

func idOfNode(node *supervisor.Node) string {
	_, id, _ := strings.Cut(node.Addrs()[0], "/p2p/")
	return id
}

func wantFailure(t *testing.T, err error, code messages.Code, part string) {
	t.Helper()
	if failure := messages.AsFailure(err); failure.GetCode() != code || !strings.Contains(failure.GetReason(), part) {
		t.Errorf("got %v %v, want %v and %q", failure.GetCode(), err, code, part)
	}
}

func wantNoError(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestARelayPeerIsAddedAndRemovedWhileTheNodeRuns(t *testing.T) {
	t.Parallel()
	node, other := harness.Embed(t, relayingWith()), harness.Embed(t, relayingWith())
	tcp, ws := other.Addrs()[0], other.Addrs()[1]
	topic := harness.Topic{Pubsub: rawShard0, Content: "/a/1/b/c"}
	subscriber, publisher := harness.Connect(t, tcp).Subscribe(t, topic), harness.Connect(t, node.Addrs()[0])

	for _, address := range []string{tcp, " " + tcp + "/\r\n", ws, node.Addrs()[0]} {
		wantNoError(t, node.AddPeer(address))
	}
	if got := node.NamedPeers(); !slices.Equal(got, []string{tcp, ws, node.Addrs()[0]}) {
		t.Errorf("the named peers are %q", got)
	}
	// A named peer is owed messages before it is connected.
	subscriber.Await(t, publisher.Publish(t, topic, harness.Labels("added", 3), 10)...)

	wantNoError(t, node.RemovePeer(tcp))
	wantFailure(t, node.RemovePeer(tcp), messages.Code_CODE_NOT_FOUND, "another address")
	subscriber.Await(t, publisher.Publish(t, topic, harness.Labels("one address left", 3), 10)...)

	wantNoError(t, node.RemovePeer(idOfNode(other)))
	awaitRelayPeers(t, node, 0)
	harness.Eventually(t, "the dialler to end", func() bool {
		return !slices.ContainsFunc(node.Status().Actors, func(a *messages.ActorStatus) bool { return a.Kind == "relay-dialler" && a.Count > 0 })
	})
	if node.Status().RelayDown {
		t.Error("a peer that is no longer named counts as down")
	}
	wantFailure(t, node.RemovePeer(idOfNode(other)), messages.Code_CODE_NOT_FOUND, "not a named peer")

	wantNoError(t, node.AddPeer(other.ENR()))
	subscriber.Await(t, publisher.Publish(t, topic, harness.Labels("by its record", 3), 10)...)

	wantNoError(t, other.Shutdown(t.Context()))
	harness.Eventually(t, "the added peer to count as down", func() bool { return node.Status().RelayDown })
}

func TestRemovingAPeerOfAnotherClusterEndsTheWarning(t *testing.T) {
	t.Parallel()
	node, other := harness.Embed(t, relayingWith()), harness.Embed(t, supervisor.Config{NoStore: true, Cluster: messages.Cluster{ID: 3}})
	wantNoError(t, node.AddPeer(other.Addrs()[0]))
	awaitHostWarning(t, node, "peer_mismatch", "cluster 3")
	wantNoError(t, node.RemovePeer(idOfNode(other)))
	harness.Eventually(t, "the warning to end", func() bool { return hostWarning(node, "peer_mismatch") == "" })
}

func TestATreeIsAddedAndRemovedWhileTheNodeRuns(t *testing.T) {
	t.Parallel()
	dns, other := harness.StartNameServer(t), harness.Embed(t, relayingWith())
	tree := dns.Publish(t, "fleet.example", other.ENR())
	node := harness.Embed(t, supervisor.Config{NoStore: true, Network: transport.Config{NameServer: dns.Address}})

	wantNoError(t, node.AddPeer(other.Addrs()[0]))
	wantNoError(t, node.AddPeer(tree))
	wantNoError(t, node.RemovePeer(other.Addrs()[0]))
	harness.Eventually(t, "the tree to name the peer", func() bool { return strings.Contains(node.RemovePeer(idOfNode(other)).Error(), "named by a tree") })
	awaitRelayPeers(t, node, 1)

	wantNoError(t, node.RemovePeer(tree))
	awaitRelayPeers(t, node, 0)
}

func TestWhatCannotBeANamedPeerIsRefused(t *testing.T) {
	t.Parallel()
	node := harness.Embed(t, relayingWith())
	wantFailure(t, node.AddPeer("/ip4/127.0.0.1/tcp/1"), messages.Code_CODE_BAD_REQUEST, "/p2p/")
	wantFailure(t, node.RemovePeer("nobody"), messages.Code_CODE_BAD_REQUEST, "not a peer id")

	alone := harness.Embed(t, supervisor.Config{NoStore: true, Network: transport.Config{Listen: []string{}}})
	wantFailure(t, alone.AddPeer(node.Addrs()[0]), messages.Code_CODE_BAD_REQUEST, "without a network")

	address := node.Addrs()[0]
	wantNoError(t, node.Shutdown(t.Context()))
	wantFailure(t, node.AddPeer(address), messages.Code_CODE_UNAVAILABLE, "shutting down")
}
