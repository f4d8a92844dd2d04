package storage

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport/client"
)

// The first release wrote testdata/first-release, which may never change. It backfilled 100
// messages from the node whose key is 7 and was interrupted, caught up on 10 from another, and was sent 10.
const (
	releasedNode   = "16Uiu2HAm8GdJ7M1BUW2frmEhvnb7YPL2MS76xeQ4hoSt35ERNekD"
	backfillSource = "16Uiu2HAm1fhUHVvN1bgmoMk8tKcwvvookmM6CB5syhMWWJZAb7dV"
	catchUpSource  = "16Uiu2HAkxbApXyjgoLJXg3kSAq7U8VLTAHPa7Aw94bymmxLeWjtL"
)

func TestDataDirectoryOfTheFirstReleaseOpensWhole(t *testing.T) {
	t.Parallel()
	original, dir := t.TempDir(), t.TempDir()
	must(t, os.CopyFS(original, os.DirFS("testdata/first-release")))
	expectCommand(t, 0, "nothing is wrong", "repair", "--data-dir", original)
	expectCommand(t, 0, "copied", "backup", dir, "--data-dir", original)
	source := harness.Serve(t, "--data-dir", original, "--retention-age", "off", "--node-key", fmt.Sprintf("%064d", 7))

	var outcome struct{ Copied, Present int }
	printed := expectCommand(t, 0, "", "backfill", "--json", "--node", source.TCP, "--data-dir", dir)
	if err := json.Unmarshal([]byte(printed), &outcome); err != nil || outcome.Copied != 0 || outcome.Present > 20 {
		t.Fatalf("the backfill did not resume after its first 100 messages: %s", printed)
	}

	node := harness.Serve(t, "--data-dir", dir, "--retention-age", "off", "--store-peer", source.TCP)
	if !strings.HasSuffix(node.TCP, releasedNode) {
		t.Fatalf("the node is %s, and was %s", node.TCP, releasedNode)
	}
	counts := map[string]int{}
	for entry, err := range dial(t, node.TCP, client.Config{}).History(t.Context(), &messages.Query{Forward: true}) {
		must(t, err)
		counts[strings.TrimRight(string(entry.GetMessage().GetPayload()), " 0123456789")]++
	}
	if got := fmt.Sprint(counts); got != "map[backfilled:100 caught up:10 published:10]" {
		t.Fatalf("history holds %s", got)
	}
	harness.Eventually(t, "the progress of catch-up to gain a peer and keep the other", func() bool {
		progress, _ := os.ReadFile(filepath.Join(dir, "catch-up.json"))
		return strings.Contains(string(progress), backfillSource) && strings.Contains(string(progress), catchUpSource)
	})
}
