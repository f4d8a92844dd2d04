package test

import (
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/network"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/badlink"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport"
)

// wantEachOfAParallelBurst publishes all at once, and wants each to arrive once.
func wantEachOfAParallelBurst(t *testing.T, node *supervisor.Node, p *harness.Peer, count int) {
	t.Helper()
	rawFilter(t, identified(t, node, p), 200, rawSubscribe, rawShard0, rawChat)
	var publishing sync.WaitGroup
	for i := range count {
		publishing.Go(func() {
			if _, err := node.Publish(t.Context(), rawShard0, &messages.WakuMessage{ContentTopic: rawChat, Payload: []byte(strconv.Itoa(i))}); err != nil {
				t.Error(err)
			}
		})
	}
	publishing.Wait()
	seen := map[string]bool{}
	for i := range count {
		payload := string(harness.Receive(t, p.Pushes, "more than "+strconv.Itoa(i)+" pushes").Get(t, 1).Get(t, 1))
		if seen[payload] {
			t.Fatalf("push %s came twice", payload)
		}
		seen[payload] = true
	}
	wantMetric(t, node, 0, "wakurouter_reset_pushes_total")
}

func TestNimLibp2pGetsEveryPushUnderAnyName(t *testing.T) {
	t.Parallel()
	for _, agent := range []string{"logos-delivery-v0.38.1", "nwaku-v0.37.1", "a new name"} {
		t.Run(agent, func(t *testing.T) {
			t.Parallel()
			node := harness.Embed(t, supervisor.Config{NoStore: true})
			p := harness.Connect(t, node.Addrs()[0], libp2p.UserAgent(agent))
			p.ReadLikeNimLibp2p()
			wantEachOfAParallelBurst(t, node, p, 300)
		})
	}
}

func TestGoWakuGetsEveryPushUnderAnyName(t *testing.T) {
	t.Parallel()
	for _, agent := range []string{"go-waku", "status-go"} {
		t.Run(agent, func(t *testing.T) {
			t.Parallel()
			node := harness.Embed(t, supervisor.Config{NoStore: true})
			p := harness.Connect(t, node.Addrs()[0], libp2p.UserAgent(agent))
			p.ReadLikeGoWaku()
			wantEachOfAParallelBurst(t, node, p, 100)
		})
	}
}

func TestTheOperatorsPushProfileApplies(t *testing.T) {
	t.Parallel()
	profiles := map[string]transport.PushProfile{"App": transport.PushKept}
	node := harness.Embed(t, supervisor.Config{NoStore: true, Network: transport.Config{PushProfiles: profiles}})
	p := harness.Connect(t, node.Addrs()[0], libp2p.UserAgent("app/1.0"))
	wantEachOfAParallelBurst(t, node, p, 100)
	harness.Eventually(t, "a kept stream", func() bool {
		return slices.ContainsFunc(p.Network().Conns()[0].GetStreams(), func(s network.Stream) bool { return s.Protocol() == harness.FilterPush })
	})
}

func TestAPushMayTakeLongerThanThePushTimeoutWhileItMoves(t *testing.T) {
	t.Parallel()
	for _, agent := range []string{"a new name", "js-waku"} {
		for _, host := range []string{"ours", "the caller's"} {
			t.Run(agent+" on "+host, func(t *testing.T) {
				t.Parallel()
				config := transport.Config{PushTimeout: 5 * time.Second}
				if host != "ours" {
					config.Host = harness.NewHost(t)
					if err := config.Host.Network().Listen(ma.StringCast("/ip4/127.0.0.1/tcp/0")); err != nil {
						t.Fatal(err)
					}
				}
				node := harness.Embed(t, supervisor.Config{NoStore: true, Network: config})
				link := badlink.To(t, node.Addrs()[0], badlink.Shape{BitsPerSecond: 512_000, RoundTrip: 300 * time.Millisecond})
				p := harness.Connect(t, link.Addr, libp2p.UserAgent(agent))
				rawFilter(t, p, 200, rawSubscribe, rawShard0, rawChat)
				const count = 10
				for range count {
					publishLocally(t, node, rawShard0, rawChat, strings.Repeat("x", 140<<10))
				}
				for range count {
					harness.Receive(t, p.Pushes, "a push")
				}
				wantMetric(t, node, 0, "wakurouter_cut_off_total")
				wantMetric(t, node, 0, "wakurouter_reset_pushes_total")
			})
		}
	}
}

func TestAnUnknownPushProfileIsRefusedAtStart(t *testing.T) {
	t.Parallel()
	_, err := supervisor.Start(t.Context(), supervisor.Config{Network: transport.Config{PushProfiles: map[string]transport.PushProfile{"app": "fast"}}})
	if err == nil || !strings.Contains(err.Error(), `push profile "fast" is unknown`) {
		t.Errorf("got %v", err)
	}
}
