package transport

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/enr"
	"github.com/wakurouter/wakurouter/transport/internal/relay"
)

const (
	dialTimeout = 15 * time.Second
	// A lost relay peer is redialled after firstRedial, doubling up to lastRedial.
	firstRedial = 250 * time.Millisecond
	lastRedial  = 5 * time.Second
)

func (s *Server) startRelay() (err error) {
	limiter := s.limiter(s.config.Rates.Relay)
	s.relay, err = relay.Start(relay.Config{
		Host:      s.host,
		Cluster:   s.node.Cluster,
		Named:     s.namedPeers(),
		IsChosen:  s.isChosen,
		IsNew:     s.node.IsNew,
		Logger:    s.node.Logger,
		Metrics:   s.node.Metrics,
		Supervise: s.node.Supervise,
		Allow: func(from peer.ID) bool {
			var refusal error
			if !limiter.Allow(string(from)) {
				refusal = errTooFast("relay")
			}
			s.count(s.connections.latestOf(from), "relay", refusal)
			return refusal == nil
		},
		Validators: s.node.Validation.set,
		Receive:    s.publishRelayed,
		OnTopics:   s.noteRelaying,
		IsStopping: s.closing.Load,
	})
	return err
}

// publishRelayed returns nil if the service took a message. It turns one away at once when it is
// busy, or the peer is over its share. What it refuses later it counts, and a relay peer takes no answer.
func (s *Server) publishRelayed(request *messages.Publish) *messages.Failure {
	request.Exempt = request.Exempt || s.config.NoRateLimit
	var refusal atomic.Pointer[messages.Failure]
	s.node.Service.Publish(request, func(_ *messages.Published, err error) {
		if failure := messages.AsFailure(err); failure.GetCode() == messages.Code_CODE_UNAVAILABLE || failure.GetRetryAfterSeconds() > 0 {
			refusal.Store(failure)
		}
	})
	return refusal.Load()
}

// namedPeers leaves out the node itself, since a fleet's nodes often share one list.
func (s *Server) namedPeers() (ids []peer.ID) {
	for _, relayPeer := range s.relayPeers() {
		if relayPeer.ID != s.host.ID() {
			ids = append(ids, relayPeer.ID)
		}
	}
	return slices.Concat(ids, slices.DeleteFunc(s.listed.ids(), s.isGiven))
}

// RelayLink is the state of the link with one of Config.Peers.
type RelayLink struct {
	Peer peer.ID
	// Trouble says why messages cannot flow both ways. It is empty if they can.
	Trouble string
}

// RelayLinks lists the configured relay peers.
func (s *Server) RelayLinks() (links []RelayLink) {
	for _, id := range s.namedPeers() {
		links = append(links, RelayLink{Peer: id, Trouble: s.relay.Trouble(id)})
	}
	return links
}

// keepConnected dials a relay peer whenever there is no connection to it, until ctx ends, but not
// while standsBy, which may be nil. It has no state to lose, so it may be run again from the start.
func (s *Server) keepConnected(ctx context.Context, relayPeer peer.AddrInfo, given *enr.Record, standsBy func() bool) {
	log := s.node.Logger.With("peer", relayPeer.ID.String())
	wait, failing := firstRedial, false
	for {
		began := time.Now()
		if standsBy != nil && standsBy() {
			failing = false
		} else if c, err := s.reachNamed(ctx, relayPeer); c != nil {
			log.Info("connected to a relay peer")
			s.askMetadata(ctx, c)
			s.keepRecord(ctx, c, given)
			failing = false
		} else if !failing && ctx.Err() == nil {
			log.Warn("cannot reach a relay peer, and will keep trying", "error", err)
			failing = true
		}
		if !failing && time.Since(began) > lastRedial {
			wait = firstRedial
		}
		select {
		case <-time.After(wait):
			wait = min(2*wait, lastRedial)
		case <-ctx.Done():
			return
		}
	}
}

// reachNamed returns no connection and no error if the peer has hung up at once.
func (s *Server) reachNamed(ctx context.Context, relayPeer peer.AddrInfo) (*connection, error) {
	if err := s.dialNamed(ctx, relayPeer); err != nil {
		return nil, err
	}
	return s.connections.latestOf(relayPeer.ID), nil
}

func (s *Server) dial(ctx context.Context, relayPeer peer.AddrInfo) error {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	if s.config.Host == nil {
		s.host.Peerstore().ClearAddrs(relayPeer.ID) // dial what was configured, not what it once announced
	}
	// Forced, to skip libp2p's own back-off, which grows to five minutes.
	return s.connectUnlessBanned(network.WithForceDirectDial(ctx, "relay peer"), relayPeer)
}
