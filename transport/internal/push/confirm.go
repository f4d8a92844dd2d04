package push

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/mux"
)

// A push with a stream of its own has arrived when the client closes that. Any other has when the
// client answers a probe that followed it. One probe serves all that came before, and an idle link needs none.

const (
	// rideAfter is the wait from which a probe leaves with the next push, which spares it a write of its own.
	rideAfter = messages.ConfirmWithin * 3 / 4
	// rideBytes is how much may be sent before one does so sooner, since it all stays in memory.
	rideBytes = 256 << 10
	// readTime is how long a connection must outlive an answer for that to count. A client's muxer
	// answers before its program has read, and throws away what is unread when the connection ends.
	readTime = 50 * time.Millisecond
)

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
	// hasWaited is set once the client has had ConfirmWithin to show that it closes its streams.
	hasWaited atomic.Bool

	mu    sync.Mutex
	timer *time.Timer
	// since is when the oldest push was sent that no probe has followed, or zero.
	since time.Time
	// unasked counts the bytes offered from then on.
	unasked int
	asked   mux.Position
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
	if !l.tracked.Load() {
		return
	}
	if l.confirmer.hasWaited.Load() && !l.closesStreams() {
		l.receipts.stopAwaitingCloses(false)
	}
	l.probe()
}

// beforeSend has a probe leave with the next write, if one is nearly due.
func (l *Link) beforeSend(now time.Time, size int) {
	c := l.confirmer
	c.mu.Lock()
	if c.since.IsZero() {
		c.since, c.unasked = now, 0
		l.wakeConfirmer()
	}
	c.unasked += size
	due := now.Sub(c.since) >= rideAfter || c.unasked >= rideBytes
	// Each ride lets the next push put off the timer, and only that gives up on a close.
	rides := due && l.muxed != nil && l.profile.loops && !l.receipts.awaitsAnyClose()
	if rides {
		c.since = time.Time{} // The timer runs on, in case the write is slow or fails.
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

// confirmOverdue comes again and again, for as long as any push waits.
func (l *Link) confirmOverdue() {
	c := l.confirmer
	c.mu.Lock()
	some, _ := l.receipts.outstanding()
	due := some && l.ctx.Err() == nil
	if c.since, c.asked = (time.Time{}), 0; due {
		l.wakeConfirmer()
	}
	c.mu.Unlock()
	if due {
		c.hasWaited.Store(true)
		l.receipts.stopAwaitingCloses(l.closesStreams())
		l.probe()
	}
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

func (l *Link) checkReceived() {
	received := l.confirmer.prober.Received()
	time.AfterFunc(l.readTime, func() { l.confirmUpTo(received) })
}

// confirmUpTo confirms what the client has answered for, unless it has left it unread.
func (l *Link) confirmUpTo(received mux.Position) {
	if l.ctx.Err() == nil && !l.sendAgainIfAbandoned() {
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
			l.receipts.note(s.firstTicket, receipt{stage: arrived})
			l.keptResets.Store(0)
		} else if l.keptResets.Add(1) > maxResends {
			l.keptResets.Store(0)
			l.refuse(s.lastTicket.Load())
			return true
		}
		if last := s.lastTicket.Load(); l.receipts.awaits(last) {
			l.sendAgain(last)
			return true
		}
	}
	return false
}

// sendAgain ends the count that a push belongs to.
func (l *Link) sendAgain(ticket uint64) {
	if to := l.receipts.end(ticket); to != nil {
		to.SendAgain()
	}
}

// refuse gives up a push, and ends only its count: the client may have turned it down
// because it had unsubscribed, and so be back on this link.
func (l *Link) refuse(ticket uint64) {
	l.noteLoss()
	if to := l.receipts.end(ticket); to != nil {
		to.Refused()
	}
}

// settle takes what finally became of a push with a stream of its own.
func (l *Link) settle(parcel mux.Parcel, outcome error) {
	if errors.Is(outcome, errTooLong) { // No link could bring it that one.
		l.noteLoss()
		outcome = nil
	}
	switch {
	case parcel.Ticket == 0:
		if outcome != nil && !errors.Is(outcome, errLeftOpen) {
			l.noteLoss()
		}
	case outcome == nil:
		l.receipts.note(parcel.Ticket, receipt{stage: arrived})
		l.restConfirmer()
	case errors.Is(outcome, errLeftOpen): // The client has answered only the greeting.
		l.receipts.awaitProbe(parcel.Ticket, l.confirmer.prober.Position())
	case isTurnedDown(outcome) && !isOverloaded(outcome), errors.Is(outcome, mux.ErrRefused):
		l.refuse(parcel.Ticket)
	case errors.Is(outcome, mux.ErrStalled), isOverloaded(outcome):
		l.cancel(messages.CloseStalled)
	default: // The connection has ended, or will be given up at the next push.
		l.sendAgain(parcel.Ticket)
	}
}
