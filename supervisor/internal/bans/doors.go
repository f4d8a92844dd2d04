package bans

import (
	"maps"
	"net/netip"
	"slices"
	"sync"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport"
)

// sweeps are those of the transports that attend.
type sweeps struct {
	mu  sync.Mutex
	all map[*messages.Sweep]struct{}
}

// IsBanned implements messages.Doorkeeper.
func (l *List) IsBanned(peer string, address netip.Addr) bool {
	return l.inForce.Load().find(peer, address) != nil
}

// Refuses implements messages.Doorkeeper.
func (l *List) Refuses(door, peer string, address netip.Addr) bool {
	b := l.inForce.Load().find(peer, address)
	if b != nil {
		b.hits.Add(1)
		l.refusals.WithLabelValues(door).Inc()
	}
	return b != nil
}

// Attend implements messages.Doorkeeper.
func (l *List) Attend(sweep messages.Sweep) (leave func()) {
	s := &l.sweeps
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.all == nil {
		s.all = map[*messages.Sweep]struct{}{}
	}
	s.all[&sweep] = struct{}{}
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.all, &sweep)
	}
}

// Disconnect closes a target's connections, and returns how many.
func (l *List) Disconnect(target transport.Target) int {
	_, connections := l.sweep(messages.CloseDisconnected, target.Covers)
	if connections > 0 {
		l.config.Logger.Info("disconnected", "target", target.String(), "connections", connections)
	}
	return connections
}

// sweep returns the names of the peers whose connections it has closed, and the number of those.
func (l *List) sweep(reason messages.CloseReason, covers func(string, netip.Addr) bool) (peers []string, connections int) {
	l.sweeps.mu.Lock()
	all := slices.Collect(maps.Keys(l.sweeps.all))
	l.sweeps.mu.Unlock()
	for _, sweep := range all {
		(*sweep)(reason, func(peer string, address netip.Addr) bool {
			if !covers(peer, address) {
				return false
			}
			if connections++; peer != "" {
				peers = append(peers, peer)
			}
			return true
		})
	}
	l.closed.WithLabelValues(string(reason)).Add(float64(connections))
	return peers, connections
}
