package transport

import (
	"github.com/libp2p/go-libp2p/core/network"

	"github.com/wakurouter/wakurouter/transport/internal/mismatch"
)

// judgeTopics looks at a request for signs of a peer with other shards.
func (s *Server) judgeTopics(c *connection, pubsubTopic string, contentTopics ...string) {
	if c.mismatchText() != "" {
		return
	}
	if found := s.judge.Request(s.connections.agentOf(c), pubsubTopic, contentTopics); found.Text != "" {
		s.noteMismatch(c, found)
	}
}

// noteMismatch passes over discovered peers: no setting mends those, and the peer manager replaces them.
func (s *Server) noteMismatch(c *connection, found mismatch.Mismatch) {
	if named := s.isGiven(c.RemotePeer()); named || c.Stat().Direction == network.DirInbound {
		c.mismatch.Store(&found.Text)
		s.mismatches.Note(mismatch.Sighting{Mismatch: found, Peer: c.link.Peer(), Named: named, Connection: c.ctx})
	}
}

func (c *connection) mismatchText() string {
	if text := c.mismatch.Load(); text != nil {
		return *text
	}
	return ""
}
