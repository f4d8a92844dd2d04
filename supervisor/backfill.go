package supervisor

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/wakurouter/wakurouter/supervisor/internal/catchup"
	"github.com/wakurouter/wakurouter/transport/client"
)

// checkpointEvery is the most work that a backfill repeats after it is killed.
const checkpointEvery = time.Second

// Backfill says what Node.Backfill copies.
type Backfill struct {
	// From is any Waku store node, as client.Dial takes it.
	From string
	// Client says how to reach it. The zero value suits most nodes.
	Client client.Config
	// Since <= time < Until. Zero means from the oldest message, and up to now.
	Since, Until time.Time
	// Checkpoint is a file in which progress is kept until the copy is complete, so
	// that the next call resumes it. Empty means none.
	Checkpoint string
	// OnProgress is called after each page. Nil means no reports.
	OnProgress func(BackfillProgress)
}

// BackfillProgress is how far a call of Node.Backfill has come.
type BackfillProgress struct {
	// Copied counts the messages stored, and Present those that were there already.
	Copied, Present int64
	// Skipped counts those that the other node listed and did not deliver, or that
	// this one does not keep: invalid, too large, ephemeral, from the future or past its
	// retention.
	Skipped int64
	// TooLarge counts those of Skipped that are over the node's limit on size. The node's
	// Logger is told the hash of each.
	TooLarge int64
	// Bad counts those of Skipped that are invalid, or whose hash is false. The Logger is told those too.
	Bad int64
	// Fraction is the part of the time range that is done, from 0 to 1.
	Fraction float64
}

// checkpoint is a backfill that has not finished.
type checkpoint struct {
	Since int64                   `json:"since"`
	Marks map[string]catchup.Mark `json:"marks"`
}

// Backfill copies another node's history of the pubsub topics that this one serves,
// and pushes none of it. It lists hashes and fetches what is missing or, from a node
// without store v3, reads it all. It skips a bad row. If most rows are false, or the pages never
// end, the error is client.ErrFalseHash or client.ErrEndlessHistory.
func (n *Node) Backfill(ctx context.Context, b Backfill) (BackfillProgress, error) {
	if n.config.Store == nil {
		return BackfillProgress{}, errors.New("history is off, so there is nothing to fill")
	}
	now := time.Now()
	pass := &catchup.Copy{To: n.archive(nil), Address: b.From, Dialect: b.Client.Store, Start: nanosUpTo(b.Since, now), End: nanosUpTo(cmp.Or(b.Until, now), now)}
	if pass.Start >= pass.End {
		return BackfillProgress{}, errors.New("the time range is empty: it must start before it ends, and before now")
	}
	ledger := catchup.OpenLedger[checkpoint](b.Checkpoint, n.config.Logger)
	pass.Marks = map[string]catchup.Mark{}
	if saved := ledger.Get(b.From); saved.Since <= pass.Start {
		maps.Copy(pass.Marks, saved.Marks)
	}
	conn, err := client.Dial(ctx, b.From, b.Client)
	if err != nil {
		return BackfillProgress{}, err
	}
	defer conn.Close()
	pass.From = conn

	save := func() { ledger.Put(b.From, &checkpoint{pass.Start, pass.Marks}) }
	save()
	savedAt := now
	pass.Report = func(p catchup.Progress) {
		if time.Since(savedAt) >= checkpointEvery {
			save()
			savedAt = time.Now()
		}
		if b.OnProgress != nil {
			b.OnProgress(progressOf(p, pass.End))
		}
	}
	p, err := pass.Run(ctx)
	if err != nil {
		save()
	} else {
		ledger.Put(b.From, nil)
	}
	return progressOf(p, pass.End), err
}

func nanosUpTo(t, latest time.Time) int64 {
	return min(max(int64(t.Sub(time.Unix(0, 0))), 0), latest.UnixNano())
}

func progressOf(p catchup.Progress, end int64) BackfillProgress {
	progress := BackfillProgress{Copied: p.Copied, Present: p.Present, Skipped: p.Skipped, TooLarge: p.TooLarge, Bad: p.Bad}
	if p.Reached >= end {
		progress.Fraction = 1
	} else if p.Reached > p.First {
		progress.Fraction = float64(p.Reached-p.First) / float64(end-p.First)
	}
	return progress
}

func (n *Node) archive(metrics prometheus.Registerer) catchup.Archive {
	return catchup.Archive{
		Service: n.tree, Store: n.config.Store, Retention: n.tree.Retention, HasFilled: n.tree.HasFilled, Topics: n.config.Cluster.Topics(),
		Refused: catchup.NewRefused(n.config.Logger, metrics),
	}
}
