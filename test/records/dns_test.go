package records_test

import (
	"context"
	"crypto/rand"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ethereum/go-ethereum/p2p/dnsdisc"
	"github.com/ethereum/go-ethereum/p2p/enr"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport"
)

const often = 50 * time.Millisecond

func TestGoEthereumReadsTheZoneThatTheCommandWrites(t *testing.T) {
	t.Parallel()
	var records []string
	for i := range 70 { // for three levels, and long enough for two strings each
		records = append(records, signed(t, []byte(rand.Text()+"secret"), enr.TCP(60000+i), enr.WithEntry("z", make([]byte, 140))))
	}
	dns := harness.StartNameServer(t)
	link, dir := dns.Publish(t, "other.test"), t.TempDir()
	key, list := filepath.Join(dir, "zone.key"), filepath.Join(dir, "nodes.txt")
	must(t, os.WriteFile(key, []byte("\ufeff0x"+strings.Repeat("Ab", 32)+"\r\n"), 0o600))
	must(t, os.WriteFile(list, []byte("\ufeff# the fleet\r\n\""+strings.Join(records[1:], "\"\r\n\"")+"\" # the last\r\n"), 0o600))
	command := harness.Run(t, "zone", "--domain", "Nodes.Test.", "--key-file", key, "--from", list, records[0], link)
	if command.Wait(t) != 0 {
		t.Fatal(command.Stderr())
	}

	comment, lines, _ := strings.Cut(command.Stdout(), "\n")
	for line := range strings.Lines(lines) {
		parts := regexp.MustCompile(`^(\S+)\. \d+ IN TXT "([^"]{1,255})"(?: "([^"]{1,255})")?\n$`).FindStringSubmatch(line)
		if parts == nil {
			t.Fatalf("%q is no line of a zone file", line)
		}
		dns.Set(map[string]string{parts[1]: parts[2] + parts[3]})
	}
	resolver := &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, network, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, dns.Address)
	}}
	tree, err := dnsdisc.NewClient(dnsdisc.Config{Resolver: resolver, RateLimit: 1e6, Timeout: harness.Patience}).SyncTree(strings.TrimPrefix(comment, "; "))
	must(t, err)
	var read []string
	for _, node := range tree.Nodes() {
		read = append(read, node.String())
	}
	slices.Sort(read)
	if slices.Sort(records); !slices.Equal(read, records) || !slices.Equal(tree.Links(), []string{link}) {
		t.Errorf("go-ethereum reads %d records, and the links %v", len(read), tree.Links())
	}

	for cause, args := range map[string][]string{
		"would be empty": nil, "entry 2": {records[0], records[1][:200]}, "has no address": {signed(t, []byte(rand.Text()+"secret"))},
	} {
		command := harness.Run(t, append([]string{"zone", "--domain", "nodes.test", "--key-file", key}, args...)...)
		if command.Wait(t) == 0 || command.Stdout() != "" || !strings.Contains(command.Stderr(), cause) {
			t.Errorf("want a failure that says %q, got %q", cause, command.Stderr())
		}
	}
}

func TestDNSDiscoveryOutlastsAFailingServerAndSeesChanges(t *testing.T) {
	t.Parallel()
	dns, first, second := harness.StartNameServer(t), start(t, transport.Config{}), start(t, transport.Config{})
	url := dns.Publish(t, "nodes.test", first.ENR())
	dns.Fail(true)
	private := start(t, transport.Config{})
	node := start(t, transport.Config{DNSDiscovery: []string{url}, NameServer: dns.Address, DNSInterval: often, Peers: private.Addrs()[:1]})
	harness.Eventually(t, "a warning", func() bool { return warns(node, "dns_tree_unreadable", "nodes.test") })
	if refused(t, node, "dns", "unreachable") == 0 {
		t.Error("the failures are not counted")
	}
	dns.Fail(false)
	harness.Eventually(t, "the first node to be found", func() bool { return isConnected(node, first) && !warns(node, "dns_tree_unreadable", "") })
	dns.Publish(t, "nodes.test", first.ENR(), second.ENR())
	harness.Eventually(t, "the second to be found, and handed out", func() bool {
		asker := harness.Connect(t, node.Addrs()[0])
		defer asker.Close()
		offer := asker.AskForPeers(t)
		if slices.Contains(offer, private.ENR()) {
			t.Fatal("a node in a wider network gives away its named peer")
		}
		return slices.Contains(offer, second.ENR())
	})
}

func TestBadTreesAreCountedAndNamedWhileTheNodeServes(t *testing.T) {
	t.Parallel()
	dns, forger := harness.StartNameServer(t), harness.StartNameServer(t)
	good, lure := start(t, transport.Config{}), start(t, transport.Config{})
	stranger := harness.Embed(t, supervisor.Config{Cluster: messages.Cluster{ID: 9}})

	forged := dns.Publish(t, "forged.test")
	stolen := forger.Publish(t, "forged.test", lure.ENR())
	dns.Publish(t, "forged.test", lure.ENR())
	dns.Set(map[string]string{"forged.test": forger.Get("forged.test")})
	looping := dns.Publish(t, "loop.test", good.ENR(), dns.Publish(t, "back.test", dns.Publish(t, "loop.test")))
	foreign := dns.Publish(t, "foreign.test", stranger.ENR())
	rolled := dns.Publish(t, "stale.test", lure.ENR())
	oldRoot := dns.Get("stale.test")
	dns.Publish(t, "stale.test")
	if stolen == forged {
		t.Fatal("the forger has the key")
	}

	node := start(t, transport.Config{DNSDiscovery: []string{forged, looping, foreign, rolled}, NameServer: dns.Address, DNSInterval: often})
	harness.Eventually(t, "the empty tree to be read", func() bool { return warns(node, "dns_tree_unusable", "stale.test") })
	dns.Set(map[string]string{"stale.test": oldRoot})
	harness.Eventually(t, "each fault to be named", func() bool {
		return warns(node, "dns_tree_unreadable", "not signed by the key") && warns(node, "dns_tree_unreadable", "sequence number") &&
			warns(node, "dns_tree_unusable", "cluster 9") && isConnected(node, good)
	})
	for _, reason := range []string{"forged", "loop", "stale", "other_cluster"} {
		if refused(t, node, "dns", reason) == 0 {
			t.Errorf("%s is not counted", reason)
		}
	}
	if known := harness.Metric(t, node.Metrics(), "wakurouter_discovery_records"); known != 1 {
		t.Errorf("it knows %v records", known)
	}
	publish(t, node, "hello")
}

func TestAFleetSharesOneTreeOfNamedPeers(t *testing.T) {
	t.Parallel()
	dns := harness.StartNameServer(t)
	config := transport.Config{Peers: []string{dns.Publish(t, "fleet.test")}, NameServer: dns.Address, DNSInterval: often}
	a, b, leaving := start(t, config), start(t, config), start(t, transport.Config{})
	dns.Publish(t, "fleet.test", a.ENR(), b.ENR(), leaving.ENR())
	harness.AwaitOffer(t, a.Addrs()[0], 2)
	// It names nobody, so it owes a message only to those whose topics it has read.
	harness.Eventually(t, "the node that was dialled to know a peer's topics", func() bool {
		return slices.ContainsFunc(leaving.Status().GetRelayPeers(), func(p *messages.RelayPeerStatus) bool { return p.GetTopics() > 0 })
	})
	publish(t, leaving, "hello")
	awaitStored(t, a, "hello")
	awaitStored(t, b, "hello")

	dns.Publish(t, "fleet.test", a.ENR(), b.ENR())
	harness.Eventually(t, "the node that is no longer listed to be left", func() bool { return len(leaving.Peers()) == 0 })
	if offer := harness.AwaitOffer(t, a.Addrs()[0], 1); offer[0] != b.ENR() {
		t.Errorf("it hands out %v", offer)
	}
	dns.Fail(true)
	harness.Eventually(t, "a warning", func() bool { return warns(a, "dns_tree_unreadable", "fleet.test") })
	must(t, b.Shutdown(t.Context()))
	harness.Eventually(t, "the peer to be missed, as a named one is", func() bool {
		return harness.Metric(t, a.Metrics(), "wakurouter_relay_named_peers_down") == 1
	})
}

func TestStorePeersMayBeRecordsAndTrees(t *testing.T) {
	t.Parallel()
	dns := harness.StartNameServer(t)
	named, first, second := start(t, transport.Config{}), start(t, transport.Config{}), start(t, transport.Config{})
	publish(t, named, "named")
	publish(t, first, "first")
	publish(t, second, "second")
	url := dns.Publish(t, "stores.test")
	node := harness.Embed(t, supervisor.Config{
		StorePeers: []string{named.ENR(), url}, CatchUpInterval: often, Network: transport.Config{NameServer: dns.Address, DNSInterval: often},
	})
	dns.Publish(t, "stores.test", first.ENR(), second.ENR(), node.ENR(), harness.Embed(t, supervisor.Config{NoStore: true}).ENR())
	for _, payload := range []string{"named", "first", "second"} {
		awaitStored(t, node, payload)
	}
	dns.Publish(t, "stores.test", first.ENR(), node.ENR())
	harness.Eventually(t, "the node that is no longer listed to be left", func() bool { return len(second.Peers()) == 0 })
	if len(node.Peers()) > 0 {
		t.Errorf("it follows itself: %v", node.Peers())
	}
}
