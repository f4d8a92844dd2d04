package ledger

import (
	"log/slog"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/actors/internal/outbox"
	"github.com/wakurouter/wakurouter/actors/internal/roster"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/subscriptions"
)

func TestAbsentPeersThatHaveNotChangedCostARoundNothing(t *testing.T) {
	const absent = 1000
	now := func() int64 { return time.Now().UnixNano() }
	l := &Ledger{
		Path: filepath.Join(t.TempDir(), "subscriptions"), Log: slog.New(slog.DiscardHandler),
		Roster:  roster.New(nil, outbox.NewBudget(outbox.Config{Lanes: 1})),
		Settled: now, Seen: now, Oldest: now, Stamps: func() uint64 { return 0 },
	}
	for i := range absent {
		subscription := l.Roster.Add(strconv.Itoa(i)).Add(messages.Dialect_DIALECT_FILTER, "")
		subscription.Change(nil, map[subscriptions.Criterion]int64{{ContentTopic: "chat"}: 1}, nil)
		subscription.Feed().Restore(outbox.Position{From: 1, Needs: 1}, 2)
	}
	if allocations := testing.AllocsPerRun(3, func() { l.saveAll(l.patience()) }); allocations > absent/10 {
		t.Errorf("a round makes %v allocations", allocations)
	}
	if !l.Close() {
		t.Fatal(l.Problem())
	}
	if c, err := l.read(); err != nil || len(c.records) != absent {
		t.Errorf("the file has %d peers, %v", len(c.records), err)
	}
}
