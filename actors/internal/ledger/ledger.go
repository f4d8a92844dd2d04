package ledger

import (
	"errors"
	"log/slog"
	"math"
	"slices"
	"sync/atomic"
	"time"

	"github.com/wakurouter/wakurouter/actors/internal/roster"
	"github.com/wakurouter/wakurouter/messages"
)

// retryAfter is the wait after a write that failed.
const retryAfter = 5 * time.Second

// Ledger is the file and what it holds. It is the scribe's alone, but for Problem, and is
// restored before the scribe starts and closed after it has stopped.
type Ledger struct {
	Path string
	Log  *slog.Logger
	// Roster's records are only read, except by Restore.
	Roster *roster.Roster
	TTL    time.Duration
	// Skew is how far from ours a receive time in the store may be.
	Skew time.Duration
	// Settled returns the receive time up to which the outboxes have been given every message,
	// and Seen that up to which the node knows of all in the store.
	Settled, Seen func() int64
	// Stamps counts the messages received.
	Stamps func() uint64
	// Oldest returns the time of the oldest message in history, or zero.
	Oldest func() int64

	// file is nil while it cannot be written.
	file     *file
	failedAt time.Time
	problem  atomic.Pointer[string]
	header   header
	// born is when the uptime would have been zero, had all runs been one.
	born  time.Time
	saved map[string]*saved
	// stamps is their count at the last sync, and unsynced whether a record has been written since.
	stamps   uint64
	unsynced bool
}

// saved is the record that the file has for a peer.
type saved struct {
	place
	version uint64
	standing
}

// change is a round of writes.
type change struct {
	// ended are the records to erase at once, and replaced those to erase once their successors are synced.
	ended, replaced []place
	err             error
}

// Problem says why subscriptions are not being saved, if they are not.
func (l *Ledger) Problem() string {
	if problem := l.problem.Load(); problem != nil {
		return *problem
	}
	return ""
}

// Warnings tells of that problem.
func (l *Ledger) Warnings() []*messages.Warning {
	if problem := l.Problem(); problem != "" {
		return []*messages.Warning{messages.Warnf("subscriptions_unsaved", "subscriptions cannot be saved, so a restart would end them: %s", problem)}
	}
	return nil
}

// saveAll brings every record up to date, and then moves the mark.
func (l *Ledger) saveAll(patience int64) {
	if l.file == nil && time.Since(l.failedAt) < retryAfter {
		return
	}
	var c change
	anew := l.file == nil || l.file.isWasteful()
	if anew {
		l.closeFile()
		l.saved = map[string]*saved{}
		l.file, c.err = create(l.Path)
	}
	// The clock is read first, so that whatever it leaves out is after the mark.
	stamps, settled := l.Stamps(), l.Settled()
	mark := min(settled, l.Seen())
	peers := l.Roster.TakeStirred()
	if anew {
		peers = l.Roster.Peers()
	}
	for _, peer := range peers {
		mark = min(mark, l.save(&c, peer.ID(), patience)-1)
	}
	if l.header.Mark > settled { // the clock was set back, which has ended every subscription
		l.header.Mark = 0
	}
	l.header = header{Mark: max(mark, l.header.Mark), Clock: settled, Uptime: int64(time.Since(l.born)), Oldest: l.Oldest()}

	// A header that is lost costs only repeats, so an idle node need not sync.
	l.commit(&c, l.unsynced || stamps != l.stamps && len(l.saved) > 0)
	if l.stamps = stamps; c.err == nil {
		c.err = l.file.setHeader(l.header)
	}
	if c.err == nil && anew {
		c.err = l.file.install(l.Path)
	}
	l.conclude(c.err)
}

// saveSome brings the records of some peers up to date.
func (l *Ledger) saveSome(ids []string) {
	if l.file == nil {
		return
	}
	var c change
	for _, id := range ids {
		l.save(&c, id, l.patience())
	}
	// If the power goes, a new peer is only unknown, and its ping says so.
	l.commit(&c, len(c.ended)+len(c.replaced) > 0)
	l.conclude(c.err)
}

// save writes a peer's record if it has changed. A peer that is owed nothing from before
// patience goes by the mark, which must stay before the receive time that is returned.
func (l *Ledger) save(c *change, id string, patience int64) (owedFrom int64) {
	peer := l.Roster.Peer(id)
	var version uint64
	var now standing
	owedFrom = math.MaxInt64
	if peer != nil {
		now, owedFrom = l.standingOf(peer, patience)
		// An outbox that was emptied as its subscriptions ended must not pass for one that has kept up.
		version = peer.Version()
		if peer.Attachment() != nil && (owedFrom != math.MaxInt64 || now.behind != nil || now.lost) {
			peer.Stir() // its link will move it on, without a word
		}
	}
	before := l.saved[id]
	if before != nil && before.version == version && before.lost == now.lost && slices.Equal(before.behind, now.behind) {
		return owedFrom
	}
	switch record := l.recordOf(peer, now); {
	case c.err != nil:
	case record != nil:
		after := &saved{version: version, standing: now}
		after.place, c.err = l.file.add(record)
		if l.saved[id], l.unsynced = after, true; before != nil {
			c.replaced = append(c.replaced, before.place)
		}
	case before != nil:
		delete(l.saved, id)
		c.ended, l.unsynced = append(c.ended, before.place), true
	}
	if l.saved[id] == nil {
		return math.MaxInt64
	}
	return owedFrom
}

func (l *Ledger) commit(c *change, sync bool) {
	if c.err == nil {
		c.err = errors.Join(l.file.flush(), l.file.erase(c.ended))
	}
	if c.err == nil && sync {
		c.err, l.unsynced = l.file.Sync(), false
	}
	if c.err == nil {
		c.err = l.file.erase(c.replaced)
	}
}

// conclude removes a file that could not be kept true, since it would answer pings for
// subscriptions that have changed.
func (l *Ledger) conclude(err error) {
	if err == nil {
		if l.problem.Swap(nil) != nil {
			l.Log.Info("subscriptions are being saved again")
		}
		return
	}
	l.closeFile()
	err, l.failedAt = errors.Join(err, Remove(l.Path)), time.Now()
	if l.problem.Swap(new(err.Error())) == nil {
		l.Log.Error("cannot save the subscriptions, so a restart would end them", "error", err)
	}
}

func (l *Ledger) closeFile() {
	if l.file != nil {
		_ = l.file.Close() // what matters in it has been synced
		l.file = nil
	}
}

// Close saves all for the last time, and reports whether it could. The mark waits for nobody, so
// that one peer's unconfirmed push costs no other a repeat.
func (l *Ledger) Close() (saved bool) {
	l.failedAt = time.Time{}
	if l.saveAll(math.MaxInt64); l.file != nil {
		l.conclude(l.file.Sync())
	}
	defer l.closeFile()
	return l.file != nil
}
