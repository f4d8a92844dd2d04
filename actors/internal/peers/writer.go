package peers

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"sync"

	"github.com/wakurouter/wakurouter/actors/internal/observe"
	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/actors/internal/roster"
	"github.com/wakurouter/wakurouter/actors/internal/supervise"
	"github.com/wakurouter/wakurouter/messages"
)

// writer moves pushes from a peer's outbox onto one link. It runs beside the session,
// which stays free to take the peer's next request however long the link blocks.
type writer struct {
	*roster.Attachment
	supervisor *supervise.Supervisor
	observer   *observe.Observer
	peer       *roster.Peer

	stopWatching func() bool
	// task is the method write, bound once to spare each push an allocation.
	task func()
}

func newWriter(supervisor *supervise.Supervisor, observer *observe.Observer, peer *roster.Peer) *writer {
	w := &writer{Attachment: peer.Attachment(), supervisor: supervisor, observer: observer, peer: peer}
	w.task = w.write
	w.stopWatching = context.AfterFunc(w.Link.Context(), func() { peer.Tell(w.lost()) })
	return w
}

// lost reports a link whose context is done.
func (w *writer) lost() *pb.LinkLost {
	lost := &pb.LinkLost{Attachment: w.Number}
	if errors.Is(context.Cause(w.Link.Context()), messages.CloseStalled) {
		lost.CloseReason = string(messages.CloseStalled)
	}
	return lost
}

// start sends one batch from an outbox that the session has claimed.
func (w *writer) start() { w.supervisor.Schedule(w.task) }

var batches = sync.Pool{New: func() any { return new([]messages.Push) }}

func (w *writer) write() {
	outbox, batch := w.peer.Outbox(), batches.Get().(*[]messages.Push)
	*batch = outbox.Peek((*batch)[:0])
	sent, err := w.push(*batch)
	clear(*batch)
	batches.Put(batch)

	if err != nil {
		// Before the outbox is free, so that the session does not try this link again.
		reason, _ := errors.AsType[messages.CloseReason](err)
		w.peer.Tell(&pb.LinkLost{Attachment: w.Number, CloseReason: string(reason)})
	}
	if outbox.Finish(sent, w.observer.Pushed) {
		w.peer.Wake()
	}
}

// push keeps a link's panic from ending the process. It costs the batch in hand.
func (w *writer) push(batch []messages.Push) (sent int, err error) {
	if len(batch) == 0 {
		return 0, nil
	}
	defer func() {
		if cause := recover(); cause != nil {
			w.supervisor.Report(SessionKind, fmt.Sprint(cause), debug.Stack())
			sent, err = len(batch), messages.CloseInternal
		}
	}()
	return w.Link.Push(batch)
}
