package operating

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/test/internal/browser"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/test/pgtest"
)

type health struct {
	NodeHealth      string
	ProtocolsHealth []map[string]string
	Warnings        []struct{ Kind, Text string }
}

// awaitHealth waits until the node has just those warnings, in order, and gives 200 all the while.
func awaitHealth(t *testing.T, node *harness.Served, relay string, kinds ...string) {
	t.Helper()
	harness.Eventually(t, fmt.Sprint("relay to be ", relay, " with the warnings ", kinds), func() bool {
		report := decode[health](t, request{url: node.HTTP + "/health"}.want(t, 200, `"nodeHealth":"READY"`))
		var got []string
		for _, warning := range report.Warnings {
			got = append(got, warning.Kind)
		}
		return slices.Equal(got, kinds) && report.ProtocolsHealth[0]["Relay"] == relay
	})
	counts := map[string]float64{}
	for _, kind := range kinds {
		counts[kind]++
	}
	for kind, count := range counts {
		awaitLog(t, node, "kind="+kind)
		node.AwaitMetric(t, count, "wakurouter_warnings", kind)
	}
}

func TestHealthTellsOfPeersThatAreDown(t *testing.T) {
	t.Parallel()
	first, second := harness.Serve(t), harness.Serve(t)
	node := harness.Serve(t, "--peer", first.TCP, "--peer", second.TCP, "--store-peer", first.TCP, "--catch-up-interval", "1s")
	awaitHealth(t, node, "READY")
	tab := browser.Open(t)
	tab.Visit(node.HTTP)
	agreed := `/sync|store v3/.test(` + textOf("#store-peers") + `) && / ago$/.test(` + textOf("#store-peers") + `)`
	tab.Await(agreed)

	first.Kill()
	awaitHealth(t, node, "READY", "relay_peer_down", "store_peer_down")
	second.Terminate(t)
	awaitHealth(t, node, "NOT_READY", "relay_peer_down", "relay_peer_down", "store_peer_down")

	tab.Await(textOf("#health") + ` === "Needs a look"`)
	tab.Await(fmt.Sprintf("%s.includes(%q)", textOf("#warnings"), "cannot catch up from store peer "+first.TCP))
	tab.Await(agreed) // what it last knew stays on the page

	first.Again(t)
	second.Again(t)
	awaitHealth(t, node, "READY")
	tab.Await(textOf("#health") + ` === "Healthy" && ` + textOf("#warnings") + ` === ""`)
}

func TestHealthNamesOnlyTheKindOfAWarningToStrangers(t *testing.T) {
	t.Parallel()
	node := harness.Serve(t, "--max-connections", "3", "--http-token", token)
	for range 3 {
		harness.Connect(t, node.TCP)
	}
	harness.Eventually(t, "the warning", func() bool {
		return strings.Contains(request{url: node.HTTP + "/health"}.want(t, 200), `"warnings":[{"kind":"connections_nearly_full"}]`)
	})
	request{url: node.HTTP + "/health", token: token}.want(t, 200, "3 inbound connections, and takes 3: raise max-connections")
}

func TestAStartWithoutFlagsKeepsTheArchivesBounds(t *testing.T) {
	t.Parallel()
	for name, storeOf := range map[string]func(*testing.T) string{
		"embedded": func(*testing.T) string { return "embedded" },
		"postgres": func(t *testing.T) string { return pgtest.Start(t).NewDatabase(t) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			archive := []string{"--data-dir", t.TempDir(), "--store", storeOf(t)}
			publishOld := func(node *harness.Served, days int) {
				body := fmt.Sprintf(`{"message": {"contentTopic": "/a/1/b/c", "payload": "aGk=", "timestamp": %d}}`, time.Now().AddDate(0, 0, -days).UnixNano())
				if reply := (request{url: node.HTTP + "/lightpush/v3/message", body: body}).want(t, 200); strings.Contains(reply, "past_retention") {
					t.Errorf("a message of %d days ago: %s", days, reply)
				}
			}
			node := harness.Serve(t, append(archive, "--retention-age", "1000d")...)
			publishOld(node, 900)
			node.Terminate(t)

			node = harness.Serve(t, archive...)
			awaitLog(t, node, "retention-age=1000d retention-size=10GB")
			publishOld(node, 800)
			node.Terminate(t)

			node = harness.Serve(t, append(archive, "--retention-age", "850d")...)
			awaitHealth(t, node, "READY", "retention_changed")
			awaitLog(t, node, "have deleted 1 messages")
			if stored := strings.Count(request{url: node.HTTP + "/store/v3/messages"}.want(t, 200), "messageHash"); stored != 1 {
				t.Errorf("%d messages are left, want 1", stored)
			}
		})
	}
}
