package postgres

import (
	"testing"

	"github.com/wakurouter/wakurouter/store/internal/storetest"
)

// Without this, the conformance suite's crafted topics might test nothing.
func TestLookalikesShareAnID(t *testing.T) {
	pairs := storetest.Lookalikes()
	for _, pair := range pairs[:len(pairs)-1] {
		if a, b := pair[0], pair[1]; a == b || pubsubID(a.Pubsub)^contentID(a.Content) != pubsubID(b.Pubsub)^contentID(b.Content) {
			t.Errorf("%v are no lookalikes", pair)
		}
	}
}
