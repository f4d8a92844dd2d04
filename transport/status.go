package transport

import (
	"cmp"
	"slices"

	"github.com/wakurouter/wakurouter/messages"
)

// Limits tells how full the network's limits are. On a host of the caller's, connections are the host's affair.
func (s *Server) Limits() (limits []*messages.Limit) {
	if s.config.Host == nil {
		limits = append(limits, s.connections.limit())
	}
	limits = append(limits, &messages.Limit{Name: "transfer_bytes", Used: s.inTransfer.Held(), Max: maxTotalTransfer})
	return append(limits, s.relay.Limits()...)
}

func (cs *connections) limit() *messages.Limit {
	cs.mu.RLock()
	defer cs.mu.RUnlock()
	return &messages.Limit{Name: "connections", Used: int64(len(cs.placed)), Max: int64(cs.server.config.MaxConnections), Setting: "max-connections"}
}

// RelayPeers lists the named relay peers, and then the others that are connected, each by id.
func (s *Server) RelayPeers() []*messages.RelayPeerStatus {
	var named, others []*messages.RelayPeerStatus
	for _, standing := range s.relay.Standings() {
		p := &messages.RelayPeerStatus{
			Id: standing.Peer.String(), Named: standing.Named, Problem: standing.Trouble, Score: standing.Score,
			Topics: uint32(len(standing.Topics)), Meshes: uint32(len(standing.Mesh)),
		}
		c := s.connections.latestOf(standing.Peer)
		if p.Connected = c != nil; p.Connected {
			p.Address, p.Agent = c.RemoteMultiaddr().String(), s.connections.agentOf(c)
		} else if given, found := s.given.list.Load().find(standing.Peer); found {
			p.Address = given.Addrs[0].String()
		}
		if p.Named && !p.Connected && s.isKeptOut(standing.Peer) {
			p.Problem = "it is banned"
		}
		if p.Named {
			named = append(named, p)
		} else if p.Connected {
			others = append(others, p)
		}
	}
	byID := func(a, b *messages.RelayPeerStatus) int { return cmp.Compare(a.Id, b.Id) }
	slices.SortFunc(named, byID)
	slices.SortFunc(others, byID)
	return append(named, others...)
}
