package catchup

import (
	"context"
	"path/filepath"
	"time"

	"github.com/wakurouter/wakurouter/transport/client"
)

const (
	// overlap is how far a round reaches back before the last, for slow clocks and
	// messages that were on their way.
	overlap = 2 * time.Minute
	// sweepSlices lets rounds run in the middle of a sweep.
	sweepSlices = 8

	notesFile = "catch-up.json"
)

// Notes say how far each peer's history has been listed.
type Notes = Ledger[int64]

// OpenNotes reads those of a data directory. Without one they are kept in memory.
func OpenNotes(dataDir string) (*Notes, error) {
	if dataDir == "" {
		return OpenLedger[int64]("")
	}
	return OpenLedger[int64](filepath.Join(dataDir, notesFile))
}

// listing is the strategy for a peer without sync: it lists hashes over store v3.
type listing struct {
	peer *follower
	// through is when the last complete round began, and zero before the first.
	through int64
	// rounds counts those over this connection.
	rounds int
	// The sweep has reached unswept, and ends where the round before it started.
	unswept, sweepEnd int64
}

func newListing(peer *follower) *listing { return &listing{peer: peer} }

func (l *listing) connected() { l.rounds, l.unswept, l.sweepEnd = 0, 0, 0 }

func (l *listing) compare(ctx context.Context, conn Conn, due time.Time) (outcome, error) {
	if l.through == 0 {
		oldest, err := l.peer.Archive.oldest(ctx)
		if err != nil {
			return outcome{}, err
		}
		if oldest != 0 { // otherwise the note may have outlived its history
			l.through = l.peer.Notes.Get(l.peer.address)
		}
	}
	now := time.Now().UnixNano()
	start := max(min(l.through, now)-int64(overlap), 0)
	if err := l.list(ctx, conn, start, now); err != nil {
		return outcome{}, err
	}
	l.through = now
	if err := l.peer.Notes.Put(l.peer.address, &now); err != nil {
		return outcome{}, err
	}
	if l.rounds%roundsPerSweep == 0 && l.unswept >= l.sweepEnd {
		l.unswept, l.sweepEnd = max(now-int64(l.peer.Window), 0), start
	}
	l.rounds++
	for l.unswept < l.sweepEnd {
		end := l.unswept + min(int64(l.peer.Window)/sweepSlices+1, l.sweepEnd-l.unswept)
		if err := l.list(ctx, conn, l.unswept, end); err != nil {
			return outcome{}, err
		}
		if l.unswept = end; time.Now().After(due) {
			break
		}
	}
	return outcome{more: l.unswept < l.sweepEnd, agreed: time.Unix(0, now)}, nil
}

func (l *listing) list(ctx context.Context, conn Conn, start, end int64) error {
	horizon, err := l.peer.Archive.horizon(ctx, time.Now())
	if start = max(start, horizon); err != nil || start >= end {
		return err
	}
	var counted Progress
	pass := Copy{To: l.peer.Archive, From: conn, Start: start, End: end, Dialect: client.StoreV3, Report: func(p Progress) {
		l.peer.progressed(p.Copied-counted.Copied, p.Skipped-counted.Skipped)
		counted = p
	}}
	_, err = pass.Run(ctx)
	return err
}
