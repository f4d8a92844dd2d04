package peers

import (
	"sync"

	"github.com/wakurouter/wakurouter/messages"
)

// Links carries each request's link to its session, since a message can hold only a
// number. Whoever sends the request lends the link, and takes it back with the answer.
// The zero value is ready.
type Links struct {
	mu   sync.Mutex
	last uint64
	lent map[uint64]messages.Link
}

// Lend returns the number under which the session finds the link.
func (l *Links) Lend(link messages.Link) uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.lent == nil {
		l.lent = map[uint64]messages.Link{}
	}
	l.last++
	l.lent[l.last] = link
	return l.last
}

// TakeBack ends a loan.
func (l *Links) TakeBack(number uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.lent, number)
}

func (l *Links) borrow(number uint64) messages.Link {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.lent[number]
}
