package serve

import (
	"strings"
	"testing"
)

func TestAVariableOfNwakusIsAWarning(t *testing.T) {
	got := input{env: "WAKUNODE2_NODEKEY=hunter2"}.settings(t).warnings
	if len(got) != 1 || !strings.Contains(got[0], `ours is "--node-key"`) || strings.Contains(got[0], "hunter2") {
		t.Errorf("got %q", got)
	}
}
