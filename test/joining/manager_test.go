//go:build unix

package joining

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/wakurouter/wakurouter/test/internal/harness"
)

const (
	outboundPeers = "wakurouter_shard_outbound_peers"
	givenUp       = "wakurouter_discovery_given_up_total"
)

func awaitSome(t *testing.T, node *harness.Served, name string, labelValues ...string) {
	t.Helper()
	harness.Eventually(t, fmt.Sprint(name, labelValues), func() bool { return harness.Metric(t, node.Metrics(t), name, labelValues...) > 0 })
}

func TestEntryNodesAreKeptOnlyInTheNodesCluster(t *testing.T) {
	t.Parallel()
	ours, foreign := harness.Serve(t, "--store", "off"), harness.Serve(t, "--store", "off", "--cluster-id", "5")
	byName := strings.Replace(ours.TCP, "/ip4/127.0.0.1", "/dns4/localhost", 1)
	node := harness.Serve(t, "--store", "off", "--entry-node", byName, "--entry-node", foreign.TCP)
	node.AwaitMetric(t, shards, outboundPeers)
	node.AwaitMetric(t, 1, givenUp, "other_cluster")
	foreign.AwaitMetric(t, 0, "wakurouter_connections")

	status := fmt.Sprint(getJSON[map[string]any](t, node.HTTP+"/status"))
	for _, task := range []string{"peer-manager", "peer-keeper", "peer-memory"} {
		if !strings.Contains(status, task) {
			t.Errorf("the status lacks %s", task)
		}
	}
	if status := fmt.Sprint(getJSON[map[string]any](t, ours.HTTP+"/status")); strings.Contains(status, "peer-manager") {
		t.Error("a node has a peer manager that nobody asked for")
	}

	ours.Kill()
	node.AwaitMetric(t, 0, outboundPeers)
	ours.Again(t, "--store", "off")
	node.AwaitMetric(t, shards, outboundPeers)
}

func TestANodeRejoinsWithoutItsBootnode(t *testing.T) {
	t.Parallel()
	bootnode := serve(t)
	node := serve(t, "--discv5-bootnode", recordOf(t, bootnode))
	var saved []byte
	harness.Eventually(t, "the peer to be saved", func() bool {
		saved, _ = os.ReadFile(filepath.Join(node.DataDir, "peers.json"))
		return strings.Contains(string(saved), recordOf(t, bootnode))
	})
	node.Kill()

	// With another key, nobody looks for it.
	dir := t.TempDir()
	savePeers(t, dir, string(saved))
	awaitSome(t, serve(t, "--data-dir", dir), "wakurouter_shard_peers")

	dir = t.TempDir()
	savePeers(t, dir, string(saved[:len(saved)/2]))
	damaged := serve(t, "--data-dir", dir, "--discv5-bootnode", recordOf(t, bootnode))
	awaitSome(t, damaged, "wakurouter_shard_peers")
	awaitSome(t, damaged, "wakurouter_discovery_refused_total", "unreadable_file")
}

func savePeers(t *testing.T, dir, text string) {
	t.Helper()
	if err := os.WriteFile(filepath.Join(dir, "peers.json"), []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
}

func TestAStrangersRecordLeadsNowhereOnThisMachine(t *testing.T) {
	t.Parallel()
	trap, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer trap.Close()
	var knocks atomic.Int64
	go func() {
		for conn, err := trap.Accept(); err == nil; conn, err = trap.Accept() {
			knocks.Add(1)
			_ = conn.Close()
		}
	}()
	port := trap.Addr().(*net.TCPAddr).Port
	var flags []string
	for _, address := range []string{"/ip4/127.0.0.1/tcp/%d", "/dns4/localhost/tcp/%d", "/dns4/localhost/tcp/%d/wss", "/ip4/127.0.0.1/tcp/%d/ws"} {
		flags = append(flags, "--announce", fmt.Sprintf(address, port))
	}
	record := recordOf(t, harness.Serve(t, append(flags, "--store", "off")...))
	remembering := func(fromLoopback bool) *harness.Served {
		dir := t.TempDir()
		savePeers(t, dir, fmt.Sprintf(`{"version": 1, "peers": [{"record": %q, "loopback": %v}]}`, record, fromLoopback))
		return serve(t, "--data-dir", dir)
	}

	if awaitSome(t, remembering(false), givenUp, "out_of_reach"); knocks.Load() > 0 {
		t.Fatalf("the node made %d connections", knocks.Load())
	}
	remembering(true)
	harness.Eventually(t, "a local source's word to be followed", func() bool { return knocks.Load() > 0 })
}

func TestANodeThatCannotBeFoundSaysSo(t *testing.T) {
	t.Parallel()
	node := serve(t, "--announce", "/dns4/localhost/tcp/443/wss")
	harness.Eventually(t, "the warning", func() bool {
		return strings.Contains(fmt.Sprint(getJSON[map[string]any](t, node.HTTP+"/health")), "discv5_no_address")
	})
}

func TestBadDiscoverySettingsAreNamed(t *testing.T) {
	t.Parallel()
	taken, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer taken.Close()
	withoutUDP, withUDP := recordOf(t, harness.Serve(t, "--store", "off")), recordOf(t, serve(t))
	for want, flags := range map[string]string{
		"needs discv5":           "--discv5-bootnode " + withUDP,
		"UDP port":               "--discv5-bootnode " + withoutUDP,
		"cut short":              "--discv5-bootnode " + withUDP[:100],
		"use one from 1025":      "--discv5 --discv5-listen 127.0.0.1:0 --discv5-announce-port 53",
		"address already in use": "--discv5 --discv5-listen " + taken.LocalAddr().String(),
		"at most 64":             "--shard-peers 65",
	} {
		p := harness.Run(t, strings.Fields("serve --store off --http off --listen /ip4/127.0.0.1/tcp/0 "+flags)...)
		if code := p.Wait(t); code == 0 || !strings.Contains(p.Stderr(), want) {
			t.Errorf("%.60s: exit code %d, and %s", flags, code, p.Stderr())
		}
	}
}
