package actors

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/messages"
)

// supersedeAfter is how long a write on a peer's old link may hold up its new one.
const supersedeAfter = time.Second

// attachment is a session's use of one link.
type attachment struct {
	link         messages.Link
	number       uint64
	stopWatching func() bool
	// write is the task that sends one batch, made once to spare each push an allocation.
	write   func()
	writing atomic.Bool
}

// lost reports a link whose context is done.
func (a *attachment) lost() *pb.LinkLost {
	lost := &pb.LinkLost{Attachment: a.number}
	if errors.Is(context.Cause(a.link.Context()), messages.CloseStalled) {
		lost.CloseReason = string(messages.CloseStalled)
	}
	return lost
}

// flush starts a write if pushes wait. The write runs beside the actor, which
// stays free to take the peer's next request however long the link blocks.
func (s *session) flush(ctx actor.Context) {
	s.obeyCutOff(ctx)
	if a := s.peer.attached.Load(); a != nil && s.peer.outbox.claim() {
		a.writing.Store(true)
		s.peerPool.Schedule(a.write)
	}
}

var batches = sync.Pool{New: func() any { return new([]messages.Push) }}

func (t *Tree) write(p *peerRecord, a *attachment) {
	batch := batches.Get().(*[]messages.Push)
	*batch = p.outbox.peek((*batch)[:0])
	sent, err := t.pushOn(a.link, *batch)
	clear(*batch)
	batches.Put(batch)

	a.writing.Store(false)
	if err != nil {
		// Before the outbox is free, so that the session does not try this link again.
		reason, _ := errors.AsType[messages.CloseReason](err)
		t.send(p.session.Load(), &pb.LinkLost{Attachment: a.number, CloseReason: string(reason)})
	}
	now := time.Now()
	t.observer.pushes.Add(float64(sent))
	if p.outbox.finish(sent, func(queuedAt time.Time) { t.observer.pushLatency.Observe(now.Sub(queuedAt).Seconds()) }) {
		t.wake(p)
	}
}

// pushOn keeps a link's panic from ending the process. It costs the batch in hand.
func (t *Tree) pushOn(link messages.Link, batch []messages.Push) (sent int, err error) {
	if len(batch) == 0 {
		return 0, nil
	}
	defer func() {
		if cause := recover(); cause != nil {
			t.observer.restarted(sessionKind, fmt.Sprint(cause), debug.Stack())
			sent, err = len(batch), messages.CloseInternal
		}
	}()
	return link.Push(batch)
}

func (s *session) obeyCutOff(ctx actor.Context) {
	if reason := s.peer.outbox.cutReason(); reason != "" {
		s.dismiss(ctx, reason)
	}
}

// attach makes link the one that carries the peer's pushes. A request can
// outlast its link, which then does not displace another.
func (s *session) attach(link messages.Link) {
	if current := s.peer.link(); current == link || current != nil && link.Context().Err() != nil {
		return
	}
	t, p := s.Tree, s.peer
	if old := s.detach(); old != nil && old.writing.Load() {
		time.AfterFunc(supersedeAfter, func() {
			if old.writing.Load() && p.link() != old.link {
				t.closeLink(old.link, messages.CloseSuperseded)
			}
		})
	}
	a := &attachment{link: link, number: s.roster.numbers.Add(1)}
	a.write = func() { t.write(p, a) }
	a.stopWatching = context.AfterFunc(link.Context(), func() { t.send(p.session.Load(), a.lost()) })
	p.attached.Store(a)
	p.outbox.setReachable(true)
	if p.expiresAt.Load() != 0 {
		s.setDeadline(0)
		s.observer.session(messages.Event_KIND_SESSION_RESUMED, p.id, "")
	}
}

func (s *session) detach() *attachment {
	old := s.peer.attached.Swap(nil)
	if old != nil {
		old.stopWatching()
		s.peer.outbox.setReachable(false)
	}
	return old
}

// linkLost starts the TTL, unless the peer has moved to another link.
func (s *session) linkLost(lost *pb.LinkLost) {
	a := s.peer.attached.Load()
	if a == nil || a.number != lost.Attachment {
		return
	}
	s.detach()
	s.setDeadline(time.Now().Add(s.config.Limits.FilterTTL).UnixNano())
	if lost.CloseReason != "" {
		s.closeLink(a.link, messages.CloseReason(lost.CloseReason))
	}
	s.observer.session(messages.Event_KIND_SESSION_UNREACHABLE, s.peer.id, lost.CloseReason)
}

// checkLink notices a dead link whose LinkLost is still on its way, or was lost in a crash.
func (s *session) checkLink() {
	if a := s.peer.attached.Load(); a != nil && a.link.Context().Err() != nil {
		s.linkLost(a.lost())
	}
}

func (s *session) setDeadline(at int64) {
	if s.peer.expiresAt.Swap(at) != at {
		s.send(s.expiry.Load(), &pb.Deadline{Peer: s.peer.id, At: at})
	}
}

func (t *Tree) closeLink(link messages.Link, reason messages.CloseReason) {
	t.observer.cutOff(link.Peer(), reason)
	link.Close(reason)
}
