package mail

import "time"

// WithTimeouts returns the config with other limits on a handshake and on a
// peer's silence. Zero keeps the default.
func (c Config) WithTimeouts(handshake, peer time.Duration) Config {
	c.handshakeTimeout, c.peerTimeout = handshake, peer
	return c
}

// PageMemoryIsFree reports whether no page is held.
func (s *Server) PageMemoryIsFree() bool {
	free := s.pages.TryAcquire(pageMemory)
	if free {
		s.pages.Release(pageMemory)
	}
	return free
}

// FillPageMemory stands in for enough stalled readers to hold it all.
func (s *Server) FillPageMemory() (release func()) {
	_ = s.pages.Acquire(s.ctx, pageMemory)
	return func() { s.pages.Release(pageMemory) }
}
