package test

import (
	"testing"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/p2p/net/connmgr"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport"
)

// admitted asks a resource manager about connections from one address, which takes no socket.
func admitted(manager network.ResourceManager, from string, tries int) (count int) {
	for range tries {
		if scope, err := manager.OpenConnection(network.DirInbound, true, ma.StringCast(from)); err == nil {
			defer scope.Done()
			count++
		}
	}
	return count
}

func TestHostOptionsLetInAsManyAsTheNodesOwnHostWould(t *testing.T) {
	t.Parallel()
	const loopback, nat, nat6 = "/ip4/127.0.0.1/tcp/1", "/ip4/192.0.2.1/tcp/1", "/ip6/2001:db8::1/tcp/1"
	for _, c := range []struct {
		config      transport.Config
		from        string
		tries, want int
	}{
		{transport.Config{}, loopback, 10_000, 10_000},
		{transport.Config{}, nat, 2100, transport.DefaultMaxConnectionsPerAddress},
		{transport.Config{MaxConnectionsPerAddress: 100}, nat6, 200, 100},
		{transport.Config{MaxConnectionsPerAddress: 100, NoRateLimit: true}, nat, 200, 200},
		{transport.Config{MaxConnections: 30}, loopback, 40, 30},
	} {
		h := harness.NewHost(t, transport.HostOptions(c.config))
		if got := admitted(h.Network().ResourceManager(), c.from, c.tries); got != c.want {
			t.Errorf("%d connections from %s got in, want %d", got, c.from, c.want)
		}
	}
	if _, err := libp2p.New(libp2p.NoListenAddrs, transport.HostOptions(transport.Config{MaxConnections: -1})); err == nil {
		t.Error("a negative limit was taken")
	}
}

func TestHostOptionsReportRefusalsAndKeepTheCallersManager(t *testing.T) {
	t.Parallel()
	manager, err := connmgr.NewConnManager(1, 2)
	if err != nil {
		t.Fatal(err)
	}
	config := transport.Config{MaxConnections: 1}
	config.Host = harness.NewListener(t, libp2p.ConnectionManager(manager), transport.HostOptions(config))
	node := harness.Embed(t, supervisor.Config{NoStore: true, Network: config})
	subscriber := harness.Connect(t, node.Addrs()[0]).Subscribe(t, hostedTopic)
	if !manager.IsProtected(subscriber.ID(), "") {
		t.Error("the caller's connection manager was replaced")
	}
	if harness.NewHost(t).Connect(t.Context(), subscriber.Node) == nil {
		t.Fatal("a second peer got in")
	}
	awaitHostWarning(t, node, "host_refusing", "connections")
	if harness.Metric(t, node.Metrics(), "wakurouter_refused_connections_total", "refused_by_host") == 0 {
		t.Error("the refusal is not counted")
	}
	if text := hostWarning(node, "host_limit_low"); text != "" {
		t.Error(text)
	}
}

func TestSubscribersMissNothingWhenTheOwnerRestartsOnTheNodesMuxers(t *testing.T) {
	t.Parallel()
	missNothingAcrossRestarts(t, harness.NewListener(t, transport.HostOptions(transport.Config{})))
}
