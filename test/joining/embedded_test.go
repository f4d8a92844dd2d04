//go:build unix

package joining

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport"
	"github.com/wakurouter/wakurouter/transport/discv5"
)

func TestEmbeddedNodesFindEachOtherByDiscv5Alone(t *testing.T) {
	t.Parallel()
	embed := func(dir string, bootnodes ...string) *supervisor.Node {
		return harness.Embed(t, supervisor.Config{DataDir: dir, NoStore: true, Network: transport.Config{
			NoPeerExchange: true, Discv5: transport.Discv5{Start: discv5.Start, Listen: "127.0.0.1:0", Bootnodes: bootnodes},
		}})
	}
	dir, bootnode := t.TempDir(), embed("")
	first, second := embed(dir, bootnode.ENR()), embed("", bootnode.ENR())
	harness.Eventually(t, "one to remember the very record that the other shows", func() bool {
		saved, _ := os.ReadFile(filepath.Join(dir, "peers.json"))
		return strings.Contains(string(saved), second.ENR())
	})
	if err := first.Shutdown(t.Context()); err != nil {
		t.Fatal(err)
	}
}

func TestDiscoveryIsRefusedOnAHostOfTheCallers(t *testing.T) {
	t.Parallel()
	network := transport.Config{Host: harness.NewHost(t), Discv5: transport.Discv5{Start: discv5.Start, Listen: "127.0.0.1:0"}}
	if _, err := supervisor.Start(t.Context(), supervisor.Config{NoStore: true, Network: network}); err == nil || !strings.Contains(err.Error(), "own host") {
		t.Errorf("got %v", err)
	}
}

func TestARelayPeerOfAnotherClusterIsDroppedThoughItDialled(t *testing.T) {
	t.Parallel()
	managed := harness.Embed(t, supervisor.Config{Network: transport.Config{AskForPeers: true}})
	light := harness.Connect(t, managed.Addrs()[0])
	light.Ask(t, "/vac/waku/metadata/1.0.0", harness.Fields{}.Uint(1, 5))
	harness.Embed(t, supervisor.Config{Cluster: messages.Cluster{ID: 5}, Network: transport.Config{Peers: managed.Addrs()[:1]}})
	harness.Eventually(t, "it to be dropped, and again when it returns", func() bool {
		return harness.Metric(t, managed.Metrics(), givenUp, "other_cluster") >= 2
	})
	if !light.IsConnected() {
		t.Error("a light peer was dropped too")
	}
}

func TestDiscoveryKeepsToTheBans(t *testing.T) {
	t.Parallel()
	embed := func(bootnodes ...string) *supervisor.Node {
		return harness.Embed(t, supervisor.Config{NoStore: true, Network: transport.Config{
			NoPeerExchange: true, Discv5: transport.Discv5{Start: discv5.Start, Listen: "127.0.0.1:0", Bootnodes: bootnodes},
		}})
	}
	node := embed()
	if _, err := node.Ban("127.0.0.0/8", 0, ""); err != nil {
		t.Fatal(err)
	}
	embed(node.ENR())
	harness.Eventually(t, "packets from the range to be refused", func() bool {
		return harness.Metric(t, node.Metrics(), "wakurouter_ban_refusals_total", "discv5") > 1
	})
	if found := harness.Metric(t, node.Metrics(), "wakurouter_discovery_records"); found > 0 || len(node.Peers()) > 0 {
		t.Errorf("the node has found %v records, and has the peers %v", found, node.Peers())
	}
}
