package test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/badlink"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/test/internal/nimrelay"
	"github.com/wakurouter/wakurouter/transport"
)

const (
	relayDropped = "wakurouter_relay_dropped_total"
	relayFaults  = "wakurouter_relay_link_faults_total"
)

func numbered(prefix string, count int) (payloads []string) {
	for i := range count {
		payloads = append(payloads, fmt.Sprint(prefix, " ", i))
	}
	return payloads
}

func naming(addresses ...string) supervisor.Config {
	return supervisor.Config{NoStore: true, Network: transport.Config{Peers: addresses}}
}

func subscribedTo(t *testing.T, node *supervisor.Node) *harness.Peer {
	t.Helper()
	phone := connectLooping(t, node)
	rawFilter(t, phone, 200, rawSubscribe, rawShard0, rawChat)
	return phone
}

// besideNim starts a node that names a stand-in, by way of a link.
func besideNim(t *testing.T, config supervisor.Config, habits nimrelay.Habits) (*supervisor.Node, *nimrelay.Peer, *badlink.Link) {
	t.Helper()
	habits.Topic = rawShard0
	nim := nimrelay.Start(t, habits)
	link := badlink.To(t, nim.Addr(), badlink.Shape{RoundTrip: 20 * time.Millisecond})
	config.NoStore, config.Network.Peers = true, []string{link.Addr}
	node := harness.Embed(t, config)
	awaitRelayPeers(t, node, 1)
	return node, nim, link
}

func relayedTo(nim *nimrelay.Peer) []string {
	return slices.DeleteFunc(nim.Counts().Payloads, func(payload string) bool { return payload == "?" })
}

// wantRelayed checks all that a stand-in has had, probes aside, in order.
func wantRelayed(t *testing.T, nim *nimrelay.Peer, want ...string) {
	t.Helper()
	harness.Eventually(t, "relayed messages", func() bool { return len(relayedTo(nim)) >= len(want) })
	if got := relayedTo(nim); !slices.Equal(got, want) {
		t.Fatalf("relayed %.20q, want %.20q", got, want)
	}
}

// wantNoLoss waits until every peer has confirmed all that it was owed.
func wantNoLoss(t *testing.T, nodes ...*supervisor.Node) {
	t.Helper()
	for _, node := range nodes {
		wantMetric(t, node, 0, "wakurouter_relay_backlog_bytes")
		wantMetric(t, node, 0, relayDropped)
	}
}

func TestRelayOutlastsAnyNumberOfIdleResets(t *testing.T) {
	t.Parallel()
	node, nim, link := besideNim(t, supervisor.Config{}, nimrelay.Habits{Idle: 400 * time.Millisecond})
	want := numbered("after a reset", 10)
	for i, payload := range want {
		resets := nim.Counts().Idle
		harness.Eventually(t, "an idle reset", func() bool { return nim.Counts().Idle > resets })
		publishLocally(t, node, rawShard0, rawChat, payload)
		wantRelayed(t, nim, want[:i+1]...)
	}
	wantNoLoss(t, node)
	if link.Connections() != 1 {
		t.Errorf("it took %d connections", link.Connections())
	}
}

func TestAQuietRelayLinkIsKeptAlive(t *testing.T) {
	t.Parallel()
	node, nim, _ := besideNim(t, supervisor.Config{}, nimrelay.Habits{})
	pings := nim.Counts().Pings
	harness.Eventually(t, "pings on a quiet stream", func() bool { return nim.Counts().Pings > pings+3 })
	wantMetric(t, node, 0, relayFaults)
}

func TestRelayLosesNothingOnALinkThatFails(t *testing.T) {
	t.Parallel()
	for name, fail := range map[string]func(*nimrelay.Peer, *badlink.Link){
		"reset":               func(nim *nimrelay.Peer, _ *badlink.Link) { nim.ResetTheirs() },
		"cut":                 func(_ *nimrelay.Peer, link *badlink.Link) { link.Cut() },
		"black hole":          func(_ *nimrelay.Peer, link *badlink.Link) { link.BlackHole() },
		"closed at our end":   func(_ *nimrelay.Peer, link *badlink.Link) { link.CloseAtClient() },
		"closed at their end": func(_ *nimrelay.Peer, link *badlink.Link) { link.CloseAtNode() },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			node, nim, link := besideNim(t, supervisor.Config{}, nimrelay.Habits{})
			want := numbered(name, 30)
			publishLocally(t, node, rawShard0, rawChat, want[:10]...)
			fail(nim, link)
			publishLocally(t, node, rawShard0, rawChat, want[10:]...)
			wantRelayed(t, nim, want...)
			wantNoLoss(t, node)
		})
	}
}

func TestAPeerThatGaveUpItsStreamIsMadeToBeginAgain(t *testing.T) {
	t.Parallel()
	node, nim, _ := besideNim(t, supervisor.Config{}, nimrelay.Habits{})
	phone := subscribedTo(t, node)
	nim.GiveUpOwn()
	wantMetric(t, node, 1, "wakurouter_relay_named_peers_down")
	wantMetric(t, node, 0, "wakurouter_relay_named_peers_down")
	harness.Eventually(t, "its stream", func() bool { return nim.Publish(rawMessage(rawChat, "again")) })
	wantPayloads(t, phone, "again")
	wantMetric(t, node, 1, relayFaults, "one_way")
}

func TestTwoNodesMendALinkThatOnlyOneKnowsIsDead(t *testing.T) {
	t.Parallel()
	for name, config := range map[string]func() supervisor.Config{
		"own host": func() supervisor.Config { return naming() },
		"caller's host": func() supervisor.Config {
			return supervisor.Config{NoStore: true, Network: transport.Config{Host: harness.NewListener(t)}}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dialled := harness.Embed(t, config())
			link := badlink.To(t, dialled.Addrs()[0], badlink.Shape{RoundTrip: 20 * time.Millisecond})
			dialler := harness.Embed(t, naming(link.Addr))
			awaitRelayPeers(t, dialled, 1)
			awaitRelayPeers(t, dialler, 1)
			phones := []*harness.Peer{subscribedTo(t, dialled), subscribedTo(t, dialler)}
			const rounds = 6
			for round := range rounds {
				link.CloseAtClient()
				for i, node := range []*supervisor.Node{dialled, dialler} {
					want := numbered(fmt.Sprint(round, i), 10)
					publishLocally(t, node, rawShard0, rawChat, want...)
					wantPayloads(t, phones[0], want...)
					wantPayloads(t, phones[1], want...)
				}
			}
			wantNoLoss(t, dialled, dialler)
			for _, node := range []*supervisor.Node{dialled, dialler} {
				if faults := harness.Metric(t, node.Metrics(), relayFaults); faults > 2*rounds || link.Connections() != rounds+1 {
					t.Errorf("the nodes provoked each other: %v faults on %d connections", faults, link.Connections())
				}
			}
		})
	}
}

func TestANamedPeerGetsWhatWasPublishedWhileItWasAway(t *testing.T) {
	t.Parallel()
	nim := nimrelay.Start(t, nimrelay.Habits{Topic: rawShard0})
	link := badlink.To(t, nim.Addr(), badlink.Shape{})
	link.SetDown(true)
	node := harness.Embed(t, naming(link.Addr))
	phone := harness.Connect(t, node.Addrs()[0])
	wantStatus(t, phone.Ask(t, harness.Lightpush, rawLightpushRequest(rawShard0, rawMessage(rawChat, "early"))), 200, "not relayed")
	publishLocally(t, node, rawShard1, rawChat, "not its topic")
	wantMetric(t, node, 1, "wakurouter_relay_named_peers_down")
	link.SetDown(false)
	wantRelayed(t, nim, "early")
	wantMetric(t, node, 0, "wakurouter_relay_named_peers_down")
	wantNoLoss(t, node)
}
