package push

import (
	"errors"
	"sync"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/mux"
)

// A push with a stream of its own has arrived when the client closes that. Any other has when the
// client answers a probe that followed it. One probe serves all that came before, and an idle link needs none.

// rideAfter is the wait from which a probe leaves with the next push, which spares it a write of its own.
const rideAfter = messages.ConfirmWithin * 3 / 4

// prober learns how much of a connection's data the client has, as mux.Conn does.
type prober interface {
	Position() mux.Position
	Received() mux.Position
	AfterReceived(position mux.Position, call func()) bool
}

// confirmer decides when to probe.
type confirmer struct {
	prober prober
	// check is the link's method, bound once.
	check func()

	mu    sync.Mutex
	timer *time.Timer
	// since is when the oldest push was sent that no probe has followed, or zero.
	since time.Time
	asked mux.Position
}

// Track implements messages.ConfirmingLink.
func (l *Link) Track(to messages.Receipts) {
	l.sending.Lock()
	defer l.sending.Unlock()
	if l.confirmer == nil {
		c := &confirmer{prober: l.muxed, check: l.checkReceived}
		if l.muxed == nil {
			c.prober = &foreignProber{link: l}
		}
		l.confirmer = c
		l.tracked.Store(true)
	}
	l.receipts.begin(to)
}

// Hurry implements messages.ConfirmingLink.
func (l *Link) Hurry() {
	if l.tracked.Load() {
		l.probe()
	}
}

// beforeSend has a probe leave with the next write, if one is nearly due.
func (l *Link) beforeSend(now time.Time) {
	c := l.confirmer
	c.mu.Lock()
	rides := l.muxed != nil && l.profile.loops && !c.since.IsZero() && now.Sub(c.since) >= rideAfter
	switch {
	case rides:
		c.since = time.Time{}
		l.wakeConfirmer() // in case the write fails
	case c.since.IsZero():
		c.since = now
		l.wakeConfirmer()
	}
	c.mu.Unlock()
	if rides {
		l.muxed.AfterNextSend(c.check)
	}
}

// wakeConfirmer is called with its lock held.
func (l *Link) wakeConfirmer() {
	if c := l.confirmer; c.timer == nil {
		c.timer = time.AfterFunc(messages.ConfirmWithin, l.confirmOverdue)
	} else {
		c.timer.Reset(messages.ConfirmWithin)
	}
}

// restConfirmer stops the timer once nothing waits, so that it costs an idle link nothing.
func (l *Link) restConfirmer() {
	c := l.confirmer
	c.mu.Lock()
	defer c.mu.Unlock()
	if some, _ := l.receipts.outstanding(); !some && c.timer != nil {
		c.since = time.Time{}
		c.timer.Stop()
	}
}

func (l *Link) confirmOverdue() {
	c := l.confirmer
	if some, _ := l.receipts.outstanding(); !some || l.ctx.Err() != nil {
		l.restConfirmer()
		return
	}
	// While a write or a resend runs, a push may have a ticket and not yet a position.
	if l.resends.over.Load() == nil && l.sending.TryLock() {
		l.receipts.stopAwaitingEnds(c.prober.Position(), l.closesStreams())
		l.sending.Unlock()
	}
	c.mu.Lock()
	c.since, c.asked = time.Time{}, 0
	l.wakeConfirmer()
	c.mu.Unlock()
	l.probe()
}

func (l *Link) probe() {
	c := l.confirmer
	_, last := l.receipts.outstanding()
	c.mu.Lock()
	isNew := last > c.asked
	c.asked = max(c.asked, last)
	c.mu.Unlock()
	if isNew && !c.prober.AfterReceived(last, c.check) {
		l.checkReceived()
	}
}

// checkReceived confirms what the client has answered for, unless it has left a stream unread.
func (l *Link) checkReceived() {
	received := l.confirmer.prober.Received()
	if !l.sendAgainIfAbandoned() {
		if l.receipts.reach(received) {
			l.keptResets.Store(0)
		}
		l.restConfirmer()
	}
}

// sendAgainIfAbandoned ends the count if the client has given up a kept stream with pushes that
// are not confirmed, and has them sent again. It does not say how far it read, but a close shows
// that it has read the first. So each round gains a push, unless the client resets.
func (l *Link) sendAgainIfAbandoned() (abandoned bool) {
	for _, r := range []*route{&l.current, &l.legacy} {
		s := r.watched.Load()
		if s == nil || !s.Abandoned() || !l.receipts.awaits(s.lastTicket.Load()) {
			continue
		}
		if s.ClosedByPeer() {
			l.receipts.arrive(s.firstTicket)
			l.keptResets.Store(0)
		} else if l.keptResets.Add(1) > maxResends {
			l.noteLoss()
			l.cancel(messages.CloseRefused)
		}
		if l.receipts.awaits(s.lastTicket.Load()) {
			l.sendAgain()
			return true
		}
	}
	return false
}

func (l *Link) sendAgain() {
	if to := l.receipts.begin(nil); to != nil {
		to.SendAgain()
	}
}

// settle takes what finally became of a push with a stream of its own.
func (l *Link) settle(parcel mux.Parcel, outcome error) {
	switch {
	case outcome == nil, errors.Is(outcome, errTooLong): // no link could bring it that one
		if outcome != nil {
			l.noteLoss()
		}
		if parcel.Ticket != 0 {
			l.receipts.arrive(parcel.Ticket)
			l.restConfirmer()
		}
	case parcel.Ticket == 0:
		l.noteLoss()
	case isTurnedDown(outcome) && !isOverloaded(outcome), errors.Is(outcome, mux.ErrRefused):
		l.noteLoss()
		l.cancel(messages.CloseRefused)
	case errors.Is(outcome, mux.ErrStalled), isOverloaded(outcome):
		l.cancel(messages.CloseStalled)
	default: // The connection has ended, or will be given up at the next push.
		l.sendAgain()
	}
}
