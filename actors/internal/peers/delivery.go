package peers

import (
	"math/rand/v2"
	"time"

	"github.com/asynkron/protoactor-go/actor"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/outbox"
	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/actors/internal/roster"
	"github.com/wakurouter/wakurouter/messages"
)

const (
	// supersedeAfter is how long a peer's old link may hold up its new one.
	supersedeAfter = time.Second
	// doubtFor is how long a new link casts doubt on the old. Keep-alive has closed a dead one by then.
	doubtFor = 45 * time.Second
)

// flush takes the outbox's next step on the present link.
func (s *Session) flush(ctx actor.Context) {
	switch s.Peer.Outbox().Claim(s.writer.Number) {
	case outbox.Write:
		s.writer.start()
		s.testConfirmingLink()
	case outbox.Replay:
		if !s.replaying {
			s.replaying = true
			ctx.Request(s.Replayers[rand.N(len(s.Replayers))], &pb.Replay{Peer: s.Peer.ID()})
		}
	case outbox.Wait:
	}
}

func (s *Session) replayed(answer *pb.Replayed) {
	if s.replaying = answer.Wait > 0; s.replaying {
		s.tellAfter(time.Duration(answer.Wait), &pb.Replayed{})
	}
}

func (s *Session) tellAfter(wait time.Duration, message proto.Message) {
	time.AfterFunc(wait, func() { s.Peer.Tell(message) })
}

func (s *Session) obeyVerdict(ctx actor.Context) {
	switch verdict := s.Peer.Outbox().Verdict(); {
	case verdict.Reason == "":
	case !verdict.OnlyLink:
		s.dismiss(ctx, verdict.Reason)
	case s.writer != nil:
		s.linkLost(&pb.LinkLost{Attachment: s.writer.Number, CloseReason: string(verdict.Reason)})
	}
}

// attach makes link the one that carries the peer's pushes. A request can
// outlast its link, which then does not displace another.
func (s *Session) attach(link messages.Link) {
	switch old := s.writer; {
	case old == nil:
	case old.Link == link:
		s.doubtedUntil = time.Time{}
		return
	case link.Context().Err() != nil:
		return
	}
	s.stopWriter()
	if old := s.Peer.Attach(link); old != nil && s.challenge(old) {
		s.awaitEnd(old)
	}
	s.standby, s.testing = nil, false
	s.startWriter()
	if !s.Peer.Deadline().IsZero() {
		s.Peer.SetDeadline(time.Time{})
		s.Observer.Session(messages.Event_KIND_SESSION_RESUMED, s.Peer.ID(), "")
	}
}

// offer takes a link on which no request came, if the present one is gone. Otherwise it stands
// by, since only a push can show that the present one is dead.
func (s *Session) offer(link messages.Link) {
	switch {
	case s.writer == nil:
		s.attach(link)
	case s.writer.Link != link:
		s.standby, s.doubtedUntil = link, time.Now().Add(doubtFor)
		s.testLink()
	}
}

// testLink gives the present link supersedeAfter to confirm a push, if it has any and is in doubt.
func (s *Session) testLink() {
	if s.isInDoubt() && !s.testing && s.challenge(s.writer.Attachment) {
		s.testing = true
		s.tellAfter(supersedeAfter, &pb.Supersede{Attachment: s.writer.Number})
	}
}

func (s *Session) isInDoubt() bool { return s.hasStandby() && time.Now().Before(s.doubtedUntil) }

func (s *Session) hasStandby() bool { return s.standby != nil && s.standby.Context().Err() == nil }

// testConfirmingLink spares a link that cannot pass the test while it is busy.
func (s *Session) testConfirmingLink() {
	if s.writer.confirming != nil {
		s.testLink()
	}
}

// supersede ends a test.
func (s *Session) supersede(attachment uint64) {
	if s.writer == nil || s.writer.Number != attachment {
		return
	}
	if s.testing = false; s.isInDoubt() && !s.Peer.Outbox().Answered() {
		s.attach(s.standby)
	} else {
		s.testConfirmingLink()
	}
}

// challenge asks a link to confirm its pushes at once, and reports whether it has any.
func (s *Session) challenge(a *roster.Attachment) bool {
	if !s.Peer.Outbox().Challenge(a.Number) {
		return false
	}
	a.Hurry()
	return true
}

// awaitEnd gives a link that the peer has left a moment to finish, so that nothing is repeated
// if it still works. It needs no actor, so a crash cannot leave the new link waiting.
func (s *Session) awaitEnd(old *roster.Attachment) {
	time.AfterFunc(supersedeAfter, func() {
		if stuck := s.Peer.Outbox().TakeBack(old.Number); stuck && s.Peer.Link() != old.Link {
			s.closeLink(old.Link, messages.CloseSuperseded)
		}
		s.Peer.Wake()
	})
}

func (s *Session) detach() {
	s.stopWriter()
	s.Peer.Detach()
}

// takeUpLink goes on with the link that the record has from before a crash.
func (s *Session) takeUpLink() {
	if s.stopWriter(); s.Peer.Attachment() != nil {
		s.startWriter()
	}
	s.checkLink()
}

func (s *Session) startWriter() { s.writer = newWriter(s.Supervisor, s.Peer, !s.AtMostOnce) }

func (s *Session) stopWriter() {
	if s.writer != nil {
		s.writer.stopWatching()
		s.writer = nil
	}
}

// linkLost starts the TTL, unless the peer has moved to another link.
func (s *Session) linkLost(lost *pb.LinkLost) {
	a := s.Peer.Attachment()
	if a == nil || a.Number != lost.Attachment {
		return
	}
	s.detach()
	if lost.CloseReason == string(messages.CloseRefused) {
		s.Peer.Outbox().CutOff(messages.CloseRefused) // its next link would fare no better
	}
	s.Peer.SetDeadline(time.Now().Add(s.TTL))
	if lost.CloseReason != "" {
		s.closeLink(a.Link, messages.CloseReason(lost.CloseReason))
	}
	s.Observer.Session(messages.Event_KIND_SESSION_UNREACHABLE, s.Peer.ID(), lost.CloseReason)
	if s.hasStandby() {
		s.attach(s.standby)
	}
}

// checkLink notices a dead link whose LinkLost is still on its way, or was lost in a crash.
func (s *Session) checkLink() {
	if s.writer != nil && s.writer.Link.Context().Err() != nil {
		s.linkLost(s.writer.lost())
	}
}

func (s *Session) closeLink(link messages.Link, reason messages.CloseReason) {
	s.Observer.CutOff(link.Peer(), reason)
	link.Close(reason)
}
