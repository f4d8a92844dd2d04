package operating

import (
	"strings"
	"testing"

	"github.com/wakurouter/wakurouter/test/internal/harness"
)

func TestAnNwakuNodeIsMovedOver(t *testing.T) {
	t.Parallel()
	// nwaku 0.37.1 has this id with this key.
	const key, id = "1122334455667788990011223344556677889900112233445566778899001122", "16Uiu2HAmMGhfSTUzKbsjMWxc6T1X4wiTWSF1bEWSLjAukCm7KiHV"
	moved := wantExit(t, 0, "config", "--from-nwaku", writeFile(t, "run.sh", `#!/bin/sh
exec wakunode2 --nodekey=`+key+` --cluster-id=16 --num-shards-in-network=2 \
  --listen-address=127.0.0.1 --tcp-port=0 --rest-port=0 --store=true --rendezvous=true`), "--log-level=DEBUG")
	wantIn(t, moved.Stderr(), "rendezvous: ", "holds node-key")
	if strings.Contains(moved.Stderr(), key) {
		t.Error("the key is on stderr")
	}

	node := harness.Run(t, "serve", "--config", writeFile(t, "moved.toml", moved.Stdout()))
	harness.Eventually(t, "the node's addresses", func() bool { return strings.HasSuffix(node.Stdout(), "\n") })
	printed := strings.Fields(node.Stdout())
	if len(printed) != 2 || !strings.HasSuffix(printed[0], "/p2p/"+id) {
		t.Fatalf("it printed %q", printed)
	}
	for topic, status := range map[string]int{"/waku/2/rs/16/0": 0, "/waku/2/rs/16/1": 0, "/waku/2/rs/16/2": 1, "/waku/2/default-waku/proto": 1} {
		wantExit(t, status, "publish", "--node", printed[0], "--pubsub-topic", topic, "/app/1/chat/text", "hello")
	}
	awaitLog(t, node, "retention-age=2d retention-size=off")
}

func TestAFlagOfNwakusNamesOurs(t *testing.T) {
	t.Parallel()
	for args, want := range map[string]string{
		"serve --tcp-port=60000":              `--tcp-port is nwaku's: ours is "--listen"`,
		"--staticnode=/a":                     `ours is "--peer"`,
		"config --rln-relay true":             `ours is "--rln"`,
		"config --nodekey:hunter2":            `ours is "--node-key"`,
		"serve --filter=true":                 "has no counterpart: the node always serves it",
		"serve --cluster-id:16":               "write --cluster-id=VALUE",
		"history --topic=/a":                  "unknown flag --topic",
		"config --store off --from-nwaku --x": "goes first",
	} {
		stderr := wantExit(t, 2, strings.Fields(args)...).Stderr()
		if wantOneLine(t, stderr, want); strings.Contains(stderr, "hunter2") {
			t.Errorf("a secret in %s", stderr)
		}
	}
}
