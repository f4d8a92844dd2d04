package light_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport"
	"github.com/wakurouter/wakurouter/transport/client"
)

// pair returns a node that hands out another, once it does.
func pair(t *testing.T) (given, spare *supervisor.Node) {
	spare = harness.Embed(t, supervisor.Config{})
	given = harness.Embed(t, supervisor.Config{Network: transport.Config{Peers: spare.Addrs()[:1]}})
	harness.AwaitOffer(t, given.Addrs()[0], 1)
	return given, spare
}

func newClient(t *testing.T, config client.Config, nodes ...string) *client.Client {
	t.Helper()
	c, err := client.New(nodes, config)
	must(t, err)
	t.Cleanup(func() { _ = c.Close() })
	return c
}

func exchanges(t *testing.T, node *supervisor.Node) float64 {
	return harness.Metric(t, node.Metrics(), "wakurouter_requests_total", "peer-exchange")
}

// awaitSecondAsk waits until the client has surely digested a first answer.
func awaitSecondAsk(t *testing.T, node *supervisor.Node, before float64) {
	harness.Eventually(t, "the client to ask twice", func() bool { return exchanges(t, node) >= before+2 })
}

func TestAClientFailsOverToASpareAndMissesNothing(t *testing.T) {
	t.Parallel()
	for _, way := range []string{"peer exchange", "DNS"} {
		t.Run(way, func(t *testing.T) {
			t.Parallel()
			given, spare := pair(t)
			got, before := newInbox(), exchanges(t, given)
			config := client.Config{OnMessage: got.add, PeerExchange: way != "DNS"}
			if way == "DNS" {
				dns := harness.StartNameServer(t)
				elsewhere := harness.Embed(t, supervisor.Config{Cluster: messages.Cluster{ID: 9}})
				config.NameServer, config.DNSDiscovery = dns.Address, []string{dns.Publish(t, "nodes.test", spare.ENR(), elsewhere.ENR())}
			}
			c := newClient(t, config, given.ENR())
			must(t, c.Subscribe(t.Context(), "", chat))
			if config.PeerExchange {
				awaitSecondAsk(t, given, before)
			}
			sent := publishSome(t, c, 5)
			if asked := exchanges(t, given) > before; len(spare.Peers()) != 1 || asked != config.PeerExchange {
				t.Errorf("while the given node serves, the spare has %d peers; peer exchange was used: %v", len(spare.Peers()), asked)
			}
			must(t, given.Shutdown(t.Context()))
			for i := range 20 { // the first fall in the gap
				message := text("later")
				message.Timestamp = time.Now().UnixNano() + int64(i)
				published, err := spare.Publish(t.Context(), "", message)
				must(t, err)
				sent = append(sent, string(published.GetHash()))
			}
			sent = append(sent, publishSome(t, c, 5)...)
			if !slices.Equal(sorted(got.hashes(t, len(sent))), sorted(sent)) {
				t.Error("the messages differ")
			}
		})
	}
}

func TestAFirstSubscriptionPassesOverASpareThatLacksItsShard(t *testing.T) {
	t.Parallel()
	const shard = "/waku/2/rs/0/3"
	// One plays nwaku, which takes any subscription: its record has another shard. It keeps history, and so is tried first.
	silent, serving := harness.Embed(t, supervisor.Config{}), harness.Embed(t, supervisor.Config{NoStore: true})
	record := harness.Embed(t, supervisor.Config{
		Cluster: messages.Cluster{PubsubTopics: []string{"/waku/2/rs/0/0"}},
		Network: transport.Config{Identity: silent.Identity(), Announce: silent.Addrs()[:1]},
	}).ENR()
	dns, got := harness.StartNameServer(t), newInbox()
	tree := dns.Publish(t, "nodes.test", record, serving.ENR())
	c := newClient(t, client.Config{OnMessage: got.add, NameServer: dns.Address, DNSDiscovery: []string{tree}})
	must(t, c.Subscribe(t.Context(), shard, chat))
	_, err := serving.Publish(t.Context(), shard, text("hello"))
	must(t, err)
	got.hashes(t, 1)
}

func TestTreesAreLookedUpThroughTheProxyOrNotAtAll(t *testing.T) {
	t.Parallel()
	dns, node, proxy := harness.StartNameServer(t), harness.Embed(t, supervisor.Config{}), startProxy(t, "")
	url := dns.Publish(t, "nodes.test", node.ENR())
	config := client.Config{Proxy: "socks5://" + proxy.address}
	_, err := client.New([]string{url}, config)
	wantError(t, err, "set a name server")
	_, err = client.Dial(t.Context(), url, config)
	wantError(t, err, "set a name server")

	config.NameServer = dns.Address
	publishSome(t, newClient(t, config, url), 1)
	through := slices.DeleteFunc(proxy.asked(), func(target string) bool { return target != dns.Address })
	if dns.Queries("udp") > 0 || dns.Queries("tcp") != len(through) || len(proxy.asked()) != len(through)+1 {
		t.Errorf("%d queries by UDP and %d by TCP, and the proxy was asked for %v", dns.Queries("udp"), dns.Queries("tcp"), proxy.asked())
	}
}

// The proxy is on loopback, which must not make the node behind it seem local.
func TestAPublicNodeCannotSendAClientToLoopback(t *testing.T) {
	countLookups(t)
	given, spare := pair(t)
	proxy, before := startProxy(t, ""), exchanges(t, given)
	public := strings.Replace(given.Addrs()[0], "/ip4/127.0.0.1", "/dns4/"+hiddenName, 1)
	c := newClient(t, client.Config{Proxy: "socks5://" + proxy.address, PeerExchange: true}, public)
	publishSome(t, c, 1)
	awaitSecondAsk(t, given, before)
	must(t, given.Shutdown(t.Context()))
	_, err := c.Publish(t.Context(), "", text("later"))
	if err == nil || slices.ContainsFunc(proxy.asked(), func(target string) bool { return !strings.HasPrefix(target, hiddenName) }) {
		t.Errorf("got %v, and the proxy was asked for %v, with the spare at %s", err, proxy.asked(), spare.Addrs()[0])
	}
}

func TestEveryCommandTakesRecordsAndTrees(t *testing.T) {
	t.Parallel()
	dns, one, other := harness.StartNameServer(t), harness.Embed(t, supervisor.Config{}), harness.Embed(t, supervisor.Config{})
	both, single := dns.Publish(t, "both.test", one.ENR(), other.ENR()), dns.Publish(t, "single.test", other.ENR())
	c := command{env: []string{"WAKUROUTER_NAME_SERVER=" + dns.Address}}
	c.succeeds(t, "publish", "--node", one.ENR(), chat, "by-record")
	c.succeeds(t, "publish", "--dns-discovery", single, "--peer-exchange", chat, "by-tree")
	for _, args := range [][]string{{"history", "--node", both}, {"subscribe", "--node", both, "--since", "1h", "--count", "2", chat}} {
		if out := c.succeeds(t, args...); !strings.Contains(out, "by-record") || !strings.Contains(out, "by-tree") {
			t.Errorf("%s printed %s", args[0], out)
		}
	}
	if out := c.succeeds(t, "history", "--dns-discovery", single); !strings.Contains(out, "by-tree") {
		t.Errorf("history printed %s", out)
	}
	if out := c.succeeds(t, "backfill", "--node", single, "--json"); !strings.Contains(out, `"copied":1,`) {
		t.Errorf("backfill printed %s", out)
	}
	c.succeeds(t, "loadtest", "--node", single, "--name-server", dns.Address, "--peers", "2", "--publishers", "1", "--warmup", "0s", "--duration", "500ms", "--quiet")

	c.fails(t, "cut short", "history", "--node", one.ENR()[:100])
	c.fails(t, "gone.test: there is no TXT record", "history", "--node", strings.Replace(single, "single", "gone", 1))
	c.fails(t, "gone.test: there is no TXT record", "publish", "--node", strings.Replace(single, "single", "gone", 1), chat, "x")
	c.fails(t, "cut short", "serve", "--peer", one.ENR()[:100])
	c.fails(t, "is not enrtree://KEY@DOMAIN", "serve", "--dns-discovery", "nodes.test")
}
