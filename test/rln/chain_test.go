package rln

import (
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/test/rlntest"
)

func TestARelayedMessageWaitsForItsNewRoot(t *testing.T) {
	t.Parallel()
	endpoint := rlntest.NewEndpoint(t, 1)
	node, peers := relayPeers(t, endpoint, 2)
	subscriber := subscribe(t, node)
	endpoint.AddRoots(2)
	gossip(t, peers[0], proved("new root", 2, 1), proved("old root", 1, 2))
	subscriber.Await(t, "old root")
	wantRelayed(t, peers[1], "new root", "old root")
	wantPushed(t, subscriber, "new root", "old root")
}

func TestAPushWaitsForItsNewRoot(t *testing.T) {
	t.Parallel()
	endpoint := rlntest.NewEndpoint(t, 1)
	node := serve(t, endpoint)
	publisher := harness.Connect(t, node.TCP)
	endpoint.AddRoots(2)
	push(t, publisher, proved("new root", 2, 1), 200)
}

func TestUnknownRootsHoldAPeerBackOnlyAFewTimes(t *testing.T) {
	t.Parallel()
	node, peers := relayPeers(t, rlntest.NewEndpoint(t, 1), 1)
	subscriber := subscribe(t, node)
	for id := range int64(50) { // a wait for each would outlast the next message's timestamp
		gossip(t, peers[0], proved("outsider", 99, id))
	}
	gossip(t, peers[0], proved("member", 1, 1))
	wantPushed(t, subscriber, "member")
}

func TestRootsOutliveARestartAndTheirFileNeverStopsOne(t *testing.T) {
	t.Parallel()
	endpoint := rlntest.NewEndpoint(t, 1)
	node := serve(t, endpoint)
	harness.Ends["SIGTERM"](t, node)

	endpoint.AddRoots(2)
	endpoint.OnlyRoot()
	node = node.Again(t, flags(t, endpoint)...)
	node.AwaitMetric(t, 2, "wakurouter_rln_roots")
	push(t, harness.Connect(t, node.TCP), proved("saved root", 1, 1), 200)
	harness.Ends["SIGTERM"](t, node)

	if err := os.Truncate(filepath.Join(node.DataDir, "rln-roots.json"), 100); err != nil {
		t.Fatal(err)
	}
	node = node.Again(t, flags(t, endpoint)...)
	node.AwaitMetric(t, 1, "wakurouter_rln_roots")
	publisher := harness.Connect(t, node.TCP)
	push(t, publisher, proved("forgotten root", 1, 2), 420, failed)
	push(t, publisher, proved("current root", 2, 3), 200)
	wantIn(t, node.Stderr(), "damaged")
}

func TestABadEndpointIsNamedAndTheNodeGoesOn(t *testing.T) {
	t.Parallel()
	for reason, c := range map[string]struct {
		spoil func(*rlntest.Endpoint)
		text  string
	}{
		"other_chain": {func(e *rlntest.Endpoint) { e.MoveTo(1) }, "on chain 1, not 31337"},
		"timeout": {func(e *rlntest.Endpoint) {
			e.Instead(func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })
		}, "does not answer within 10s"},
		"unreachable": {func(e *rlntest.Endpoint) {
			e.Instead(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })
		}, "hangs up"},
	} {
		t.Run(reason, func(t *testing.T) {
			t.Parallel()
			endpoint := rlntest.NewEndpoint(t, 1)
			node := serve(t, endpoint)
			harness.Ends["SIGTERM"](t, node)
			c.spoil(endpoint)
			endpoint.AddRoots(2)
			node = node.Again(t, flags(t, endpoint, "--log-level", "debug")...)
			subscriber, publisher := subscribe(t, node), harness.Connect(t, node.TCP)
			push(t, publisher, proved("known root", 1, 1), 200)
			push(t, publisher, proved("new root", 2, 2), 503, "cannot read the RLN contract")

			var status int
			var health string
			warns := func() bool {
				status, health = fetch(t, node.HTTP+"/health", "")
				return strings.Contains(health, "rln_chain_unreadable")
			}
			harness.Eventually(t, "a warning", warns)
			if wantIn(t, health, c.text); status != http.StatusOK {
				t.Errorf("health is %d", status)
			}
			awaitAtLeast(t, node, 1, "wakurouter_rln_chain_reads_total", reason)
			node.AwaitMetric(t, 1, "wakurouter_actors", "rln-roots")
			shown := node.Stdout() + node.Stderr()
			for _, route := range []string{"/health", "/metrics", "/info", "/status"} {
				status, answer := fetch(t, node.HTTP+route, "")
				if shown += answer; status != http.StatusOK {
					t.Errorf("%s: %d", route, status)
				}
			}
			if host := strings.Split(endpoint.URL, "/")[2]; strings.Contains(shown, rlntest.APIKey) || strings.Contains(shown, host) {
				t.Errorf("the URL shows in:\n%s", shown)
			}

			endpoint.Instead(nil)
			endpoint.MoveTo(rlntest.ChainID)
			harness.Eventually(t, "the warning to go", func() bool { return !warns() })
			push(t, publisher, proved("new root", 2, 2), 200)
			wantPushed(t, subscriber, "known root", "new root")
		})
	}
}

func TestRLNWithoutItsEndpointDoesNotStart(t *testing.T) {
	t.Parallel()
	for _, command := range []string{"serve", "config"} {
		p := harness.Run(t, slices.Concat([]string{command, "--listen", "/ip4/127.0.0.1/tcp/0", "--http", "off"}, settings(t))...)
		if code := p.Wait(t); code != 2 {
			t.Errorf("%s ended with %d", command, code)
		}
		wantIn(t, p.Stderr(), "rln is on, and needs rln-rpc-url")
	}
}
