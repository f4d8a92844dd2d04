package transport

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"

	"github.com/wakurouter/wakurouter/messages"
)

// This file tells of what a caller's host does to the node's peers, which libp2p does in silence.

// incidentsLast is how long a refusal or a pruning shows in health.
const incidentsLast = 10 * time.Minute

// incidents counts a run of like events, which ends after incidentsLast without one.
type incidents struct {
	mu    sync.Mutex
	count int
	last  time.Time
}

func (i *incidents) add() {
	i.mu.Lock()
	defer i.mu.Unlock()
	if time.Since(i.last) > incidentsLast {
		i.count = 0
	}
	i.count, i.last = i.count+1, time.Now()
}

// warn returns a warning while the run lasts. The format takes its count.
func (i *incidents) warn(kind, format string) []*messages.Warning {
	i.mu.Lock()
	defer i.mu.Unlock()
	if time.Since(i.last) > incidentsLast {
		return nil
	}
	return []*messages.Warning{messages.Warnf(kind, format, i.count)}
}

func (s *Server) watchHostLimits() {
	s.guest.wanted = cmp.Or(s.config.MaxConnections, expectedPeers)
	s.fitConnections() // for its word on the limit on open files
	if limits, isOurs := s.host.Network().ResourceManager().(*hostLimits); isOurs {
		limits.guest.Store(s)
		context.AfterFunc(s.ctx, func() { limits.guest.CompareAndSwap(s, nil) })
	}
}

func (s *Server) hostRefusedConnection() {
	s.refuseConnection("refused_by_host")
	s.guest.refusedPeers.add()
}

func (s *Server) hostRefusedStream() {
	s.refuseConnection("stream_refused_by_host")
	s.guest.refusedStreams.add()
}

// noteIfPruned takes a connection that has ended, which gives its reason to whoever tries to use it.
func (s *Server) noteIfPruned(c *connection) {
	if pushes, _ := c.link.Usage(); s.config.Host == nil || c.requests.Load()+pushes == 0 {
		return // the caller's other peers are its own affair
	}
	_, err := c.NewStream(network.WithAllowLimitedConn(s.ctx, "the reason for a close"))
	if end, says := errors.AsType[*network.ConnError](err); says && !end.Remote && end.ErrorCode == network.ConnGarbageCollected {
		s.refuseConnection("pruned_by_host")
		s.guest.pruned.add()
	}
}

func (s *Server) hostWarnings() []*messages.Warning {
	if s.config.Host == nil {
		return nil
	}
	return slices.Concat(
		s.hostLimitWarnings(),
		s.guest.pruned.warn("host_pruning", "the host's connection manager has closed %d connections of the node's peers: raise its watermarks"),
		s.guest.refusedPeers.warn("host_refusing", "the host's resource manager has refused %d connections: raise its limits"),
		s.guest.refusedStreams.warn("host_refusing", "the host's resource manager has refused %d streams: raise its limits"))
}

// hostLimitWarnings has none for a resource manager that does not show its limits.
func (s *Server) hostLimitWarnings() (warnings []*messages.Warning) {
	_ = s.host.Network().ResourceManager().ViewSystem(func(scope network.ResourceScope) error { // the view cannot fail
		limiter, shows := scope.(rcmgr.ResourceScopeLimiter)
		if !shows {
			return nil
		}
		limit, used := limiter.Limit(), scope.Stat()
		inbound, total, files := limit.GetConnLimit(network.DirInbound), limit.GetConnTotalLimit(), limit.GetFDLimit()
		if most := min(inbound, total, files); most < s.guest.wanted {
			warnings = append(warnings, messages.Warnf("host_limit_low", "the host's resource manager takes only %d inbound connections, and %d are expected: "+
				"build the host with transport.HostOptions, or set Network.MaxConnections to the number that you expect", most, s.guest.wanted))
		}
		spare := min(inbound-used.NumConnsInbound, total-used.NumConnsInbound-used.NumConnsOutbound, files-used.NumFD)
		warnings = append(warnings, messages.WarnNearlyFull("host_nearly_full", "inbound connections", "the limits of its host's resource manager",
			int64(used.NumConnsInbound), int64(used.NumConnsInbound+spare))...)
		return nil
	})
	return warnings
}
