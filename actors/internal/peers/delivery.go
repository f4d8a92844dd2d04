package peers

import (
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/wakurouter/wakurouter/actors/internal/pb"
	"github.com/wakurouter/wakurouter/messages"
)

// supersedeAfter is how long a write on a peer's old link may hold up its new one.
const supersedeAfter = time.Second

// flush starts a write if pushes wait.
func (s *Session) flush(ctx actor.Context) {
	s.obeyCutOff(ctx)
	if s.writer != nil && s.Peer.Outbox().Claim(s.writer.Number) {
		s.writer.start()
	}
}

func (s *Session) obeyCutOff(ctx actor.Context) {
	if reason := s.Peer.Outbox().CutFor(); reason != "" {
		s.dismiss(ctx, reason)
	}
}

// attach makes link the one that carries the peer's pushes. A request can
// outlast its link, which then does not displace another.
func (s *Session) attach(link messages.Link) {
	old, peer := s.Peer.Attachment(), s.Peer
	if old != nil && (old.Link == link || link.Context().Err() != nil) {
		return
	}
	if old != nil && peer.Outbox().ClaimedBy(old.Number) {
		time.AfterFunc(supersedeAfter, func() {
			if peer.Outbox().ClaimedBy(old.Number) && peer.Link() != old.Link {
				s.closeLink(old.Link, messages.CloseSuperseded)
			}
		})
	}
	s.detach()
	peer.Attach(link)
	s.startWriter()
	if !peer.Deadline().IsZero() {
		peer.SetDeadline(time.Time{})
		s.Observer.Session(messages.Event_KIND_SESSION_RESUMED, peer.ID(), "")
	}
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

func (s *Session) startWriter() { s.writer = newWriter(s.Supervisor, s.Observer, s.Peer) }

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
	s.Peer.SetDeadline(time.Now().Add(s.TTL))
	if lost.CloseReason != "" {
		s.closeLink(a.Link, messages.CloseReason(lost.CloseReason))
	}
	s.Observer.Session(messages.Event_KIND_SESSION_UNREACHABLE, s.Peer.ID(), lost.CloseReason)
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
