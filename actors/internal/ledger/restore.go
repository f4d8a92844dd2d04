package ledger

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"time"

	"github.com/wakurouter/wakurouter/actors/internal/outbox"
	"github.com/wakurouter/wakurouter/actors/internal/roster"
	"github.com/wakurouter/wakurouter/subscriptions"
)

// maxClockSetBack is how far the clock may be behind that of the last run. Receive times go on
// from there, so any more would put them in the future for long.
const maxClockSetBack = time.Minute

// LastRun is what a run that has ended knew of history.
type LastRun struct {
	// From is the receive time from which subscriptions that kept up are owed all that it has.
	From int64
	// Clock is the latest receive time that was settled, and Oldest the time of its oldest message, or zero.
	Clock, Oldest int64
}

// Downtime is what history has from while the node was down.
type Downtime struct {
	// Through is the receive time at which this run begins.
	Through int64
	// Missed is the position of the subscriptions that had kept up, and zero if nothing has come since.
	Missed outbox.Position
}

// Restore fills the roster from the file, with every peer away, before any actor runs. It calls
// survey if there are any, and ended for each that cannot be restored. No fault stops it: the
// subscriptions are then lost, as their pings will say.
func (l *Ledger) Restore(survey func(LastRun) (Downtime, error), ended func(peer, reason string)) {
	now := time.Now()
	l.born = now
	c, err := l.read()
	var downtime Downtime
	if err == nil && len(c.records) > 0 {
		downtime, err = survey(LastRun{From: c.Mark + 1 - int64(l.Skew), Clock: c.Clock, Oldest: c.Oldest})
	}
	if err != nil {
		l.Log.Warn("cannot restore the subscriptions, so their peers must subscribe again", "file", l.Path, "error", err)
		for id := range c.records {
			ended(id, "restart")
		}
		return
	}
	if c.damaged > 0 {
		l.Log.Warn("the file of subscriptions is damaged, so some peers must subscribe again", "file", l.Path, "restored", len(c.records))
	}
	l.born = now.Add(-time.Duration(c.Uptime))
	awaySince := func(r *Record) int64 {
		if r.AwaySince == nil {
			return c.Uptime
		}
		return min(*r.AwaySince, c.Uptime)
	}
	for _, record := range slices.SortedFunc(maps.Values(c.records), func(a, b *Record) int { return cmp.Compare(awaySince(a), awaySince(b)) }) {
		if record.Lost {
			ended(record.Peer, "restart")
			continue
		}
		peer := l.Roster.Add(record.Peer)
		peer.SetRestored(true)
		peer.SetDeadline(l.born.Add(time.Duration(awaySince(record)) + l.TTL))
		for _, saved := range record.Subscriptions {
			restore(peer, saved, downtime)
		}
	}
	if len(c.records) > 0 {
		l.Log.Info("restored subscriptions", "peers", l.Roster.Len())
	}
}

func (l *Ledger) read() (contents, error) {
	data, err := os.ReadFile(l.Path)
	if errors.Is(err, fs.ErrNotExist) {
		return contents{}, nil
	} else if err != nil {
		return contents{}, err
	}
	c, err := decode(data)
	if setBack := time.Until(time.Unix(0, c.Clock)); err == nil && len(c.records) > 0 && setBack > maxClockSetBack {
		err = fmt.Errorf("the clock is %v behind that of the last run", setBack.Round(time.Second))
	}
	return c, err
}

func restore(peer *roster.Peer, saved *Record_Subscription, downtime Downtime) {
	if !roster.Lasts(saved.Dialect) {
		return
	}
	subscription, criteria := peer.Add(saved.Dialect, saved.Id), make(map[subscriptions.Criterion]int64, len(saved.Criteria))
	for _, c := range saved.Criteria {
		criteria[subscriptions.Criterion{PubsubTopic: c.PubsubTopic, ContentTopic: c.ContentTopic}] = c.After
	}
	subscription.Change(nil, criteria, nil)
	position := outbox.Position{From: saved.From, Needs: saved.Needs}
	if downtime.Missed != (outbox.Position{}) {
		position = position.Join(downtime.Missed)
	}
	if position != (outbox.Position{}) {
		subscription.Feed().Restore(position, downtime.Through)
	}
}
