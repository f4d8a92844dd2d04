package push

import (
	"sync"
	"sync/atomic"
	"time"
)

const (
	// holdGrace follows a hold, because go-waku and js-waku record a
	// subscription only after they have read its reply, and drop earlier pushes.
	holdGrace = 25 * time.Millisecond
	// maxHold bounds the wait of one push, however many holds follow each other.
	maxHold = 2 * time.Second
)

// holds counts the reasons for which a link's pushes wait.
type holds struct {
	// active is read without the lock, so that an unheld push takes none.
	active atomic.Int32
	mu     sync.Mutex
	// lifted is closed when active returns to zero.
	lifted chan struct{}
}

// Hold keeps pushes back until shortly after release is called, so that none
// overtakes the reply to a subscribe request.
func (l *Link) Hold() (release func()) {
	h := &l.holds
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.active.Add(1) == 1 {
		h.lifted = make(chan struct{})
	}
	return sync.OnceFunc(func() { time.AfterFunc(holdGrace, h.lift) })
}

func (h *holds) lift() {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.active.Add(-1) == 0 {
		close(h.lifted)
	}
}

func (l *Link) awaitHolds() error {
	h := &l.holds
	if h.active.Load() == 0 {
		return nil
	}
	h.mu.Lock()
	lifted := h.lifted
	h.mu.Unlock()
	return l.pause(maxHold, lifted)
}
