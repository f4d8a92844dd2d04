package transport

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/wakurouter/wakurouter/messages"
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
		Host:    s.host,
		Topics:  s.node.Cluster.Topics(),
		Metrics: s.node.Metrics,
		Allow: func(from peer.ID) bool {
			var refusal error
			if !limiter.Allow(string(from)) {
				refusal = errTooFast("relay")
			}
			s.count(s.connections.latestOf(from), "relay", refusal)
			return refusal == nil
		},
		// The service counts what it refuses, and a relay peer takes no answer.
		Receive: func(request *messages.Publish) { s.node.Service.Publish(request, func(*messages.Published, error) {}) },
	})
	return err
}

func parsePeers(texts []string) ([]peer.AddrInfo, error) {
	var addresses []ma.Multiaddr
	for _, text := range texts {
		address, err := ma.NewMultiaddr(strings.TrimSpace(text))
		if where, id := peer.SplitAddr(address); err != nil || id == "" || len(where) == 0 {
			return nil, fmt.Errorf("relay peer %q is not a multiaddr such as /ip4/192.0.2.1/tcp/60000/p2p/16Uiu2…", text)
		}
		addresses = append(addresses, address)
	}
	return peer.AddrInfosFromP2pAddrs(addresses...)
}

// keepConnected dials a relay peer whenever there is no connection to it.
func (s *Server) keepConnected(relayPeer peer.AddrInfo) {
	log := s.node.Logger.With("peer", relayPeer.ID.String())
	wait, failing := firstRedial, false
	for {
		began := time.Now()
		err := s.dial(relayPeer)
		if c := s.connections.latestOf(relayPeer.ID); err == nil && c != nil {
			log.Info("connected to a relay peer")
			s.compareClusters(c)
			<-c.ctx.Done()
			failing = false
		} else if !failing && s.ctx.Err() == nil {
			log.Warn("cannot reach a relay peer, and will keep trying", "error", err)
			failing = true
		}
		if !failing && time.Since(began) > lastRedial {
			wait = firstRedial
		}
		select {
		case <-time.After(wait):
			wait = min(2*wait, lastRedial)
		case <-s.ctx.Done():
			return
		}
	}
}

func (s *Server) dial(relayPeer peer.AddrInfo) error {
	ctx, cancel := context.WithTimeout(s.ctx, dialTimeout)
	defer cancel()
	if s.config.Host == nil {
		s.host.Peerstore().ClearAddrs(relayPeer.ID) // dial what was configured, not what it once announced
	}
	// Forced, to skip libp2p's own back-off, which grows to five minutes.
	return s.host.Connect(network.WithForceDirectDial(ctx, "relay peer"), relayPeer)
}
