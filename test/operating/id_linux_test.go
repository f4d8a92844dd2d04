package operating

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/ethereum/go-ethereum/p2p/enode"

	"github.com/wakurouter/wakurouter/test/internal/harness"
)

type contact struct {
	ID, ENR   string
	Addresses []string
	Running   bool
}

func contactOf(t *testing.T, flags ...string) contact {
	t.Helper()
	return decode[contact](t, wantExit(t, 0, append([]string{"id", "--json"}, flags...)...).Stdout())
}

// recordContent is all of a record but its signature and sequence number, as go-ethereum reads it.
func recordContent(t *testing.T, text string) string {
	t.Helper()
	node, err := enode.Parse(enode.ValidSchemes, text)
	must(t, err)
	return fmt.Sprintf("%x", node.Record().AppendElements(nil)[1:])
}

func TestIDForeseesWhatTheNodeWillHave(t *testing.T) {
	if !harness.InOwnNetwork(t, []string{"192.0.2.1"}, harness.BinaryVariable+"="+harness.Binary(t)) {
		return
	}
	for _, settings := range []string{
		"",
		"cluster-id = 16\nshard = [32]\nstore = 'off'\ndiscv5 = true\nmail-listen = ':30303'\nannounce = ['/ip4/192.0.2.1/tcp/1', '/dns4/node.example/tcp/443/wss']",
	} {
		flags := []string{
			"--data-dir", t.TempDir() + "/new", "--config", writeFile(t, "node.toml", certificateSettings(t, 1)+settings),
			"--listen", "/ip4/0.0.0.0/tcp/60000", "--listen", "/ip4/0.0.0.0/tcp/443/wss",
		}
		before := contactOf(t, flags...)
		node := harness.Serve(t, flags...)
		printed := strings.Fields(strings.Replace(node.Stdout(), node.HTTP, "", 1))
		record := decode[struct{ ENRURI string }](t, request{url: node.HTTP + "/info"}.want(t, 200)).ENRURI
		if before.Running || before.ID != peerID(node) || !slices.Equal(before.Addresses, printed) || recordContent(t, before.ENR) != recordContent(t, record) {
			t.Errorf("foresaw %+v\nand the node has %q, %s", before, printed, record)
		}

		want := strings.Join(slices.Concat([]string{before.ID}, printed, []string{record}), "\n") + "\n"
		if got := wantExit(t, 0, "id", "--data-dir", node.DataDir).Stdout(); got != want {
			t.Errorf("of the running node it printed\n%swant\n%s", got, want)
		}

		node.Kill()
		after := contactOf(t, "--data-dir", node.DataDir, "--listen", "/ip4/127.0.0.1/tcp/7", "--listen", freePort)
		if after.Running || !slices.Equal(after.Addresses, []string{"/ip4/127.0.0.1/tcp/7/p2p/" + before.ID}) {
			t.Errorf("after a kill: %+v", after)
		}
	}
}

func TestAFleetIsConfiguredBeforeItsFirstStart(t *testing.T) {
	if !harness.InOwnNetwork(t, nil, harness.BinaryVariable+"="+harness.Binary(t)) {
		return
	}
	one := []string{"--data-dir", t.TempDir(), "--listen", "/ip4/127.0.0.1/tcp/60001"}
	foreseen := contactOf(t, one...)
	other := harness.Serve(t, "--store", "off", "--peer", foreseen.ENR)
	harness.Serve(t, one...)
	awaitBody(t, request{url: other.HTTP + "/admin/v1/peers"}, foreseen.ID, true)
}
