// Package holes remembers when history last failed to keep a message. The node has no record of a
// subscriber that keeps its own place, so this is how it knows whether one that returns can be given all.
// It errs only one way: it may report a hole where there is none.
package holes

import (
	"cmp"
	"log/slog"
	"math"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

const (
	// Content topics share so many groups, which bounds the record and keeps their names off the disk.
	groups = 1024
	// A message is late if it was received more than lateness after its timestamp. Retention
	// goes by timestamps, so it takes a late one sooner than those received around it.
	lateness = int64(10 * time.Second)
)

// Record is that memory. Anyone may use it. It costs nothing until a first call of Epoch.
type Record struct {
	// Path is where it is kept for the next run. Empty means nowhere.
	Path string
	Log  *slog.Logger
	// Now returns the latest receive time.
	Now func() int64

	// hasOldest is whether state.Oldest is known. Until then no trim would show in it, so every message counts as late.
	inUse, hasOldest atomic.Bool
	mu               sync.Mutex
	state            state
	// due is set while a change waits to be saved.
	due *time.Timer

	// saving orders the writes, and guards closed.
	saving  sync.Mutex
	closed  bool
	problem atomic.Pointer[error]
}

// state has receive times, and timestamps where it says so.
type state struct {
	Epoch uint64
	// SavedAt shows the next run whether its clock is behind.
	SavedAt int64
	// Oldest is the timestamp of history's oldest message when that was last seen, or zero.
	Oldest int64
	// Trimmed is the latest time of a message, not late, that retention may have taken.
	Trimmed int64
	Groups  [groups]group
}

type group struct {
	// Lost is the latest time of a message that history lacks.
	Lost int64
	// Late is that of the latest late message in history, and Earliest the earliest timestamp of those.
	Late, Earliest int64
}

// Epoch names the stretch of time that the record covers without a break.
func (r *Record) Epoch() uint64 {
	if !r.inUse.Load() {
		r.begin()
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.state.Epoch
}

func (r *Record) begin() {
	r.saving.Lock()
	defer r.saving.Unlock()
	if !r.inUse.Load() {
		r.mu.Lock()
		r.state = state{Epoch: newEpoch(), Oldest: r.state.Oldest}
		r.inUse.Store(true)
		r.mu.Unlock()
		r.write()
	}
}

// newEpoch is short, since every event of a stream carries it.
func newEpoch() uint64 { return 1 + rand.N[uint64](1<<40) }

// SetBack begins a new epoch, since receive times will come again.
func (r *Record) SetBack() {
	r.change(func(s *state) { *s = state{Epoch: newEpoch(), Oldest: s.Oldest} })
}

// Routed notes a message that subscribers are owed, and whether it is on its way into history.
func (r *Record) Routed(entry *messages.Entry, inHistory bool) {
	switch at, stamp := entry.ReceivedAt, entry.Time(); {
	case entry.Message.Ephemeral || entry.PubsubTopic == messages.MailTopic:
	case !inHistory:
		r.Lost(entry.Message.ContentTopic, at)
	case at-stamp > lateness || !r.hasOldest.Load():
		r.change(func(s *state) {
			g := s.groupOf(entry.Message.ContentTopic)
			g.Late, g.Earliest = max(g.Late, at), min(cmp.Or(g.Earliest, stamp), stamp)
		})
	}
}

// Lost notes that history lacks a message that was received by a time.
func (r *Record) Lost(contentTopic string, at int64) {
	r.change(func(s *state) {
		g := s.groupOf(contentTopic)
		g.Lost = max(g.Lost, at)
	})
}

// Saw takes the timestamp of history's oldest message, zero for none, as seen after the writes up to
// a receive time were settled. Removed says that a trim has just taken some.
func (r *Record) Saw(oldest, settled int64, removed bool) {
	now, floor := r.Now(), cmp.Or(oldest, math.MaxInt64-lateness)
	r.mu.Lock()
	defer r.mu.Unlock()
	s := &r.state
	if removed = removed || s.Oldest != 0 && floor > s.Oldest; removed {
		s.Trimmed = max(s.Trimmed, min(floor+lateness, now))
	}
	changed := removed || s.Oldest != oldest
	for i, g := range s.Groups {
		// A trim may take some of the messages that have one timestamp, and leave others.
		if g.Late != 0 && (removed && g.Earliest <= floor || g.Earliest < floor && g.Late <= settled) {
			s.Groups[i], changed = group{Lost: max(g.Lost, g.Late)}, true
		}
	}
	s.Oldest = oldest
	if r.hasOldest.Store(oldest != 0); changed {
		r.saveSoon()
	}
}

// Latest returns the latest receive time of a message that history may lack, ephemeral ones aside,
// on these content topics. None means any.
func (r *Record) Latest(contentTopics []string) int64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	latest := r.state.Trimmed
	for _, topic := range contentTopics {
		latest = max(latest, r.state.groupOf(topic).Lost)
	}
	for i := 0; len(contentTopics) == 0 && i < groups; i++ {
		latest = max(latest, r.state.Groups[i].Lost)
	}
	return latest
}

func (s *state) groupOf(contentTopic string) *group {
	return &s.Groups[store.ShardOf(contentTopic, groups)]
}

func (r *Record) change(apply func(*state)) {
	if r.inUse.Load() {
		r.mu.Lock()
		defer r.mu.Unlock()
		apply(&r.state)
		r.saveSoon()
	}
}
