// Package bans keeps whom an operator has banned, and has a node's transports cut them off.
package bans

import (
	"cmp"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
	"unicode/utf8"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport"
)

const (
	maxBans = 10_000
	// maxReason is in characters.
	maxReason = 200
	// maxDuration keeps a ban's end within what Unix nanoseconds can hold.
	maxDuration = 100 * 365 * 24 * time.Hour
	// retryAfter is the wait after a save that failed.
	retryAfter = 5 * time.Second
)

// Config is what a list needs. Metrics may be nil.
type Config struct {
	// Saved is what Save was last given, in any run. Nil means no bans.
	Saved []byte
	// Save replaces the file whole, or not at all.
	Save func([]byte) error
	// OtherName returns a second name under which a peer may come, or its first again.
	OtherName func(peer string) string
	Logger    *slog.Logger
	Metrics   prometheus.Registerer
}

// List is a node's bans, and its messages.Doorkeeper.
type List struct {
	config           Config
	refusals, closed *prometheus.CounterVec
	sweeps           sweeps
	// inForce is replaced at each change, so that nobody at a door waits for the disk.
	inForce atomic.Pointer[index]
	unsaved atomic.Pointer[error]

	// changing is held through each change and its save, and guards what follows.
	changing sync.Mutex
	// upkeep is due when the next ban ends, or a save is to be tried again.
	upkeep   *time.Timer
	isClosed bool
}

type ban struct {
	target    transport.Target
	otherName string
	reason    string
	// until is zero for a ban without an end.
	since, until time.Time
	hits         atomic.Uint64
}

func (b *ban) isOver() bool { return !b.until.IsZero() && !time.Now().Before(b.until) }

func (b *ban) covers(peer string, address netip.Addr) bool {
	return b.target.Covers(peer, address) || peer != "" && peer == b.otherName
}

func (b *ban) describe() *messages.Ban {
	described := &messages.Ban{Target: b.target.String(), Reason: b.reason, Since: b.since.UnixNano(), Hits: b.hits.Load()}
	if !b.until.IsZero() {
		described.Until = b.until.UnixNano()
	}
	return described
}

// Open fails unless it can read every saved ban.
func Open(config Config) (*List, error) {
	saved, err := decode(config.Saved)
	if err != nil {
		return nil, err
	}
	factory := promauto.With(config.Metrics)
	l := &List{
		config: config,
		refusals: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "wakurouter_ban_refusals_total", Help: "Connections, requests and packets that a ban has refused.",
		}, []string{"door"}),
		closed: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "wakurouter_operator_disconnects_total", Help: "Connections that were closed on the operator's order.",
		}, []string{"reason"}),
	}
	for _, b := range saved {
		l.giveOtherName(b)
	}
	l.changing.Lock()
	defer l.changing.Unlock()
	l.inForce.Store(newIndex(saved))
	l.planUpkeep()
	return l, nil
}

func (l *List) giveOtherName(b *ban) {
	if b.target.Peer != "" {
		b.otherName = l.config.OtherName(b.target.Peer)
	}
}

// Add puts a ban in force, in place of any on the same target, and cuts off those it covers. It returns the
// names of those peers, connected or not. With a ban and an error, it holds but has yet to be saved.
func (l *List) Add(target transport.Target, duration time.Duration, reason string) (_ *messages.Ban, peers []string, err error) {
	b := &ban{target: target, reason: strings.TrimSpace(reason), since: time.Now().Round(0)} // the wall clock, as after a restart
	switch {
	case duration < 0 || duration > maxDuration:
		return nil, nil, messages.Failf(messages.Code_CODE_BAD_REQUEST, "a ban's duration is from zero, which means no end, to 100 years")
	case !utf8.ValidString(reason) || utf8.RuneCountInString(b.reason) > maxReason:
		return nil, nil, messages.Failf(messages.Code_CODE_BAD_REQUEST, "a ban's reason is at most %d characters of UTF-8", maxReason)
	case duration > 0:
		b.until = b.since.Add(duration)
	}
	l.giveOtherName(b)

	l.changing.Lock()
	defer l.changing.Unlock()
	all := l.inForce.Load().current()
	if l.isClosed {
		return nil, nil, errClosed()
	} else if all[target] = b; len(all) > maxBans {
		return nil, nil, messages.Failf(messages.Code_CODE_TOO_LARGE, "the node has %d bans, and takes no more: lift some, or ban a range", maxBans)
	}
	l.inForce.Store(newIndex(all))
	peers, connections := l.sweep(messages.CloseBanned, b.covers)
	b.hits.Add(uint64(connections))
	l.config.Logger.Info("banned", "target", target.String(), "for", lengthOf(duration), "reason", b.reason, "connections", connections)
	if target.Peer != "" {
		peers = append(peers, target.Peer)
	}
	err = l.save("the ban holds")
	return b.describe(), peers, err
}

func lengthOf(duration time.Duration) string {
	if duration == 0 {
		return "ever"
	}
	return duration.String()
}

// Remove lifts the ban on exactly that target.
func (l *List) Remove(target transport.Target) error {
	l.changing.Lock()
	defer l.changing.Unlock()
	if l.isClosed {
		return errClosed()
	}
	all := l.inForce.Load().current()
	if all[target] == nil {
		if other := l.inForce.Load().find(target.Peer, target.Range.Addr()); other != nil {
			return messages.Failf(messages.Code_CODE_NOT_FOUND, "%s has no ban of its own, but there is one on %s", target, other.target)
		}
		return messages.Failf(messages.Code_CODE_NOT_FOUND, "%s is not banned", target)
	}
	delete(all, target)
	l.inForce.Store(newIndex(all))
	l.config.Logger.Info("lifted a ban", "target", target.String())
	return l.save("the ban is lifted")
}

func errClosed() error {
	return messages.Failf(messages.Code_CODE_UNAVAILABLE, "the node is shutting down")
}

// All lists the bans in force, oldest first.
func (l *List) All() (all []*messages.Ban) {
	for _, b := range oldestFirst(l.inForce.Load().current()) {
		all = append(all, b.describe())
	}
	return all
}

func oldestFirst(all map[transport.Target]*ban) []*ban {
	return slices.SortedFunc(maps.Values(all), func(a, b *ban) int {
		if order := a.since.Compare(b.since); order != 0 {
			return order
		}
		return cmp.Compare(a.target.String(), b.target.String())
	})
}

// save needs the lock. What has happened all the same begins its error.
func (l *List) save(happened string) error {
	defer l.planUpkeep()
	err := l.config.Save(encode(oldestFirst(l.inForce.Load().all)))
	if err == nil {
		l.unsaved.Store(nil)
		return nil
	}
	l.unsaved.Store(&err)
	return messages.Failf(messages.Code_CODE_UNAVAILABLE, "%s, but a restart would undo that until the node can save it: %v", happened, err)
}

// planUpkeep needs the lock.
func (l *List) planUpkeep() {
	if l.upkeep != nil {
		l.upkeep.Stop()
	}
	if l.unsaved.Load() != nil {
		l.upkeep = time.AfterFunc(retryAfter, l.tidy)
	} else if end := l.inForce.Load().firstEnd; !end.IsZero() {
		l.upkeep = time.AfterFunc(max(time.Until(end), time.Second), l.tidy) // many that end together share a save
	}
}

// tidy forgets the bans that are over, which have had no effect since their end.
func (l *List) tidy() {
	l.changing.Lock()
	defer l.changing.Unlock()
	if l.isClosed {
		return
	}
	before := l.inForce.Load()
	left := before.current()
	for target := range before.all {
		if left[target] == nil {
			l.config.Logger.Info("a ban has ended", "target", target.String())
		}
	}
	l.inForce.Store(newIndex(left))
	_ = l.save("") // Warnings tells of it
}

// Warnings tells of a change that the file lacks.
func (l *List) Warnings() []*messages.Warning {
	if err := l.unsaved.Load(); err != nil {
		return []*messages.Warning{messages.Warnf("bans_unsaved", "bans cannot be saved, so a restart would undo the latest changes: %v", *err)}
	}
	return nil
}

// Limits tells how full the list is.
func (l *List) Limits() []*messages.Limit {
	return []*messages.Limit{{Name: "bans", Used: int64(len(l.inForce.Load().all)), Max: maxBans}}
}

// Close tries a save that has failed once more. The bans still hold, and can no longer be changed.
func (l *List) Close() error {
	l.changing.Lock()
	defer l.changing.Unlock()
	if l.unsaved.Load() != nil && l.save("") != nil {
		l.config.Logger.Warn("stopping with changes to the bans that could not be saved", "error", *l.unsaved.Load())
	}
	if l.isClosed = true; l.upkeep != nil {
		l.upkeep.Stop()
	}
	return nil
}
