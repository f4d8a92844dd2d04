package push

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/mux"
)

// go-waku resets a push before it reads it, and a push that it resets does not count
// against its limit. So one that is sent again, more slowly, arrives exactly once.

const (
	// maxResends bounds how often one push is sent again.
	maxResends = 3
	// resendPause is the further wait for each time that it was.
	resendPause = 500 * time.Millisecond
)

// resends are the pushes that the client turned down. New ones wait for them, so
// there are no more than a window of each dialect.
type resends struct {
	mu    sync.Mutex
	queue []resend
	// over is closed once the queue is done with, and nil from then on.
	over atomic.Pointer[chan struct{}]
}

type resend struct {
	protocol string
	parcel   mux.Parcel
}

// turnedDown has a push sent again. It does not block.
func (l *Link) turnedDown(protocol string, parcel mux.Parcel) {
	l.resets.Add(1)
	l.receipts.note(parcel.Ticket, receipt{stage: awaitsResend})
	r := &l.resends
	r.mu.Lock()
	defer r.mu.Unlock()
	r.queue = append(r.queue, resend{protocol, parcel})
	if r.over.Load() == nil {
		r.over.Store(new(make(chan struct{})))
		go l.resendAll()
	}
}

func (r *resends) next() (resend, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.queue) == 0 {
		r.queue = nil
		close(*r.over.Swap(nil))
		return resend{}, false
	}
	first := r.queue[0]
	r.queue = r.queue[1:]
	return first, true
}

func (l *Link) resendAll() {
	l.sending.Lock()
	defer l.sending.Unlock()
	for r, more := l.resends.next(); more; r, more = l.resends.next() {
		if l.receipts.isVoid(r.parcel.Ticket) {
			continue // If it is still wanted, it comes again in the next count.
		}
		err := l.resend(r)
		if l.settle(r.parcel, err); errors.Is(err, mux.ErrStalled) || isOverloaded(err) {
			l.cancel(messages.CloseStalled)
		}
	}
}

func (l *Link) resend(r resend) error {
	err := network.ErrReset
	for try := 0; try < maxResends && isTurnedDown(err) && l.resendingHelps(); try++ {
		l.spendBurst()
		if _, err := l.awaitPace(); err != nil {
			return err
		}
		if err := l.pause(time.Duration(try)*resendPause, nil); err != nil {
			return err
		}
		l.pace.ReserveN(time.Now(), 1)
		err = l.routeOf(r.protocol).ordinary(l, r.protocol).deliver(r.parcel)
	}
	return err
}

// resendingHelps is false for a client that has only ever reset its streams. It
// either wants no pushes, or ends in that way the streams that it has read. On a
// tracked link the first such push ends the count, which spares it the others.
func (l *Link) resendingHelps() bool {
	return l.closesStreams() || l.closing.leavesOpen.Load() || l.lost.Load() == 0 || l.tracked.Load()
}

// awaitResends waits until no push is left to send again, or for the limit.
func (l *Link) awaitResends(limit time.Duration) error {
	if over := l.resends.over.Load(); over != nil {
		return l.pause(limit, *over)
	}
	return nil
}
