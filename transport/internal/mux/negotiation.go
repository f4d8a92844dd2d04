package mux

import "time"

// maxDelay is the longest that a frame waits for company. It covers a publish's sync on a fast disk.
const maxDelay = 5 * time.Millisecond

// A peer that opens a stream is owed an acknowledgement, the multistream header and the name of
// its protocol. Most peers wait for none of these before they send their request. So they wait
// here for the reply, and one write carries all.

// mayWait notes a write, and reports whether it is a part of a negotiation that holds nobody up.
func (s *Stream) mayWait(p []byte) bool {
	followsHeader := s.wroteHeader
	s.wroteHeader = !s.id.ours() && string(p) == MultistreamHeader
	if s.wroteHeader { // On mplex, a header that comes alone is a probe.
		return s.conn.framing.windowed() || s.buffer.Len() > len(MultistreamHeader)
	}
	return followsHeader && s.buffer.Len() > 0
}

// flushLater has the outbox written with whatever comes next, or else after maxDelay.
func (c *Conn) flushLater() {
	if c.writing || c.delayed != nil {
		return
	}
	c.delayed = time.AfterFunc(maxDelay, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.endDelay()
		c.flushSoon()
	})
}

func (c *Conn) endDelay() {
	if c.delayed != nil {
		c.delayed.Stop()
		c.delayed = nil
	}
}
