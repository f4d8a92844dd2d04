package peers

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"sync"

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
	peer       *roster.Peer
	// confirming is the link, if pushes are to wait for its word.
	confirming messages.ConfirmingLink

	stopWatching func() bool
	// task is the method write, bound once to spare each push an allocation.
	task func()
}

func newWriter(supervisor *supervise.Supervisor, peer *roster.Peer, confirm bool) *writer {
	w := &writer{Attachment: peer.Attachment(), supervisor: supervisor, peer: peer}
	if confirm {
		w.confirming, _ = w.Link.(messages.ConfirmingLink)
	}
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

// Received implements messages.Receipts.
func (w *writer) Received(pushes int) { w.peer.Outbox().Confirm(w.Number, pushes) }

// SendAgain implements messages.Receipts.
func (w *writer) SendAgain() {
	w.peer.Outbox().TakeBack(w.Number)
	w.peer.Wake()
}

// Refused implements messages.Receipts. It is no matter once the peer has unsubscribed.
func (w *writer) Refused() {
	w.peer.Tell(&pb.LinkLost{Attachment: w.Number, CloseReason: string(messages.CloseRefused)})
	w.SendAgain() // in case a crash loses that
}

// start sends one batch from an outbox that the session has claimed.
func (w *writer) start() { w.supervisor.Schedule(w.task) }

var batches = sync.Pool{New: func() any { return new([]messages.Push) }}

func (w *writer) write() {
	box, batch := w.peer.Outbox(), batches.Get().(*[]messages.Push)
	var fresh bool
	*batch, fresh = box.Peek((*batch)[:0], w.confirming != nil)
	sent, err := w.push(*batch, fresh)
	clear(*batch)
	batches.Put(batch)

	if err != nil {
		// Before the outbox is free, so that the session does not try this link again.
		reason, _ := errors.AsType[messages.CloseReason](err)
		w.peer.Tell(&pb.LinkLost{Attachment: w.Number, CloseReason: string(reason)})
	}
	more, hurry := box.Finish(sent)
	if hurry || w.peer.Attachment() != w.Attachment { // a newer link waits for this one
		w.Hurry()
	}
	if more {
		w.peer.Wake()
	}
}

// push keeps a link's panic from ending the process. It costs the batch in hand.
func (w *writer) push(batch []messages.Push, fresh bool) (sent int, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			w.supervisor.Report(SessionKind, fmt.Sprint(cause), debug.Stack())
			sent, err = len(batch), messages.CloseInternal
		}
	}()
	if fresh && w.confirming != nil {
		w.confirming.Track(w)
	}
	if len(batch) == 0 {
		return 0, nil
	}
	return w.Link.Push(batch)
}
