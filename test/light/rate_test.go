package light_test

import (
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport"
	"github.com/wakurouter/wakurouter/transport/client"
)

// servedInARow counts the queries for an empty day that come before the first 429.
func servedInARow(t *testing.T, rate transport.Rate, most int) (served int) {
	t.Helper()
	node := harness.Embed(t, supervisor.Config{Network: transport.Config{Rates: transport.Rates{Store: rate}}})
	conn := dial(t, node.Addrs()[0], client.Config{})
	for ; served < most; served++ {
		if _, err := conn.Page(t.Context(), &messages.Query{ContentTopics: []string{chat}, End: int64(24 * time.Hour)}); err != nil {
			wantError(t, err, "429")
			break
		}
	}
	return served
}

// It runs alone, since an answer is cheap only if it is quick.
func TestEmptyAnswersAreCheapButBounded(t *testing.T) {
	if served := servedInARow(t, transport.Rate{Count: 50, Per: 1000 * time.Hour}, 2000); served <= 50 || served > 20*50 {
		t.Errorf("an allowance of 50 served %d", served)
	}
}

func TestAClientThatAsksInTurnIsSlowedAndNotRefused(t *testing.T) {
	t.Parallel()
	if served := servedInARow(t, transport.Rate{Count: 1, Per: 100 * time.Millisecond}, 100); served != 100 {
		t.Errorf("a 429 came after %d", served)
	}
}
