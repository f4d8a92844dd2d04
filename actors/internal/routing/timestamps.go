package routing

import (
	"sync"
	"time"

	"github.com/wakurouter/wakurouter/messages"
)

const (
	// The tally covers the last one to two of these.
	tallyPeriod = time.Minute
	// leastRefused keeps a stray message on a quiet node from raising a warning.
	leastRefused = 5
)

// Timestamps tallies the recent messages that history left out for their time. Only the router
// adds to it, and anyone may read. The zero value is ready.
type Timestamps struct {
	mu           sync.Mutex
	began        time.Time
	this, before tally
}

type tally struct {
	all, refused int
	// example is the timestamp of the last that was refused, and lead how far that was ahead of the clock.
	example int64
	lead    time.Duration
}

func (t *Timestamps) add(entry *messages.Entry, refused bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.this.all++; refused {
		t.this.refused++
		t.this.example, t.this.lead = entry.Time(), time.Duration(entry.Time()-entry.ReceivedAt)
	}
}

// age is called often, and forgets what is old.
func (t *Timestamps) age() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if time.Since(t.began) >= tallyPeriod {
		t.began, t.before, t.this = time.Now(), t.this, tally{}
	}
}

// Warnings tells when most messages are left out, and guesses why.
func (t *Timestamps) Warnings() []*messages.Warning {
	t.mu.Lock()
	defer t.mu.Unlock()
	all, refused, latest := t.this.all+t.before.all, t.this.refused+t.before.refused, t.this
	if refused < leastRefused || refused <= all/2 {
		return nil
	}
	if latest.refused == 0 {
		latest = t.before
	}
	return []*messages.Warning{messages.Warnf("timestamps_refused",
		"%d of the last %d messages were not stored because of their timestamps, %s", refused, all, latest.hint())}
}

func (t tally) hint() string {
	// In any of these units, the years from 2001 to 2286 have a number of digits of their own.
	for unit, least := range map[string]int64{"seconds": 1e9, "milliseconds": 1e12, "microseconds": 1e15} {
		if t.example >= least && t.example < 10*least {
			return "which look like " + unit + " and must be nanoseconds"
		}
	}
	if t.lead > 0 {
		return "which are " + t.lead.Round(time.Second).String() + " ahead: is this node's clock slow?"
	}
	return "which are " + (-t.lead).Round(time.Second).String() + " old, and so past retention-age: is this node's clock fast?"
}
