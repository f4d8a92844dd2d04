package serve

import (
	"strings"
	"testing"
)

func TestPublicFlagsHoldNoSecret(t *testing.T) {
	for args, want := range map[string]string{
		"--store off --at-most-once --shard=1 --peer enrtree://KEY@a.test": "--store=off --at-most-once --shard=1 --peer=enrtree://KEY@a.test",
		"--node-key S --http-token=S --http-token-file token":              "--node-key=(hidden) --http-token=(hidden) --http-token-file=token",
		"--mail-password --s --mail-key S --rln-rpc-url https://a.test/S":  "--mail-password=(hidden) --mail-key=(hidden) --rln-rpc-url=(hidden)",
		"--store postgres://u:S@db/waku?sslpassword=S --store password=S":  "--store=postgres://(hidden) --store=(hidden)",
		"--nodekey=S --nodekey:S --nodekey -S --relay=true --rest --new S": "--nodekey=(hidden) --nodekey=(hidden) --nodekey=(hidden) --relay=true --rest --new=(hidden)",
		"-pS S --discv5 S": "(hidden) (hidden) --discv5 (hidden)",
	} {
		if got := strings.Join(PublicFlags(strings.Fields(args)), " "); got != want {
			t.Errorf("%s: got %s", args, got)
		}
	}
}
