package supervise

import (
	"sync"
	"sync/atomic"
)

// resident is a protoactor Dispatcher for one actor. protoactor's own starts a goroutine
// whenever the mailbox fills, and growing its stack costs more than most messages do.
// This one keeps the goroutine until the actor has gone.
type resident struct {
	next chan func()
	// staying is set while a goroutine waits for next, so that there is only one.
	staying atomic.Bool
	gone    chan struct{}
	leave   func()
}

func newResident() *resident {
	r := &resident{next: make(chan func()), gone: make(chan struct{})}
	r.leave = sync.OnceFunc(func() { close(r.gone) })
	return r
}

func (r *resident) Schedule(task func()) {
	select {
	case r.next <- task:
	default:
		go r.work(task)
	}
}

// Throughput is how many messages the actor handles before it yields.
func (*resident) Throughput() int { return throughput }

func (r *resident) work(task func()) {
	for task(); r.staying.CompareAndSwap(false, true); task() {
		select {
		case task = <-r.next:
			r.staying.Store(false)
		case <-r.gone:
			return
		}
	}
}
