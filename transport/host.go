package transport

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"syscall"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/security/noise"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/wakurouter/wakurouter/transport/internal/gate"
	"github.com/wakurouter/wakurouter/transport/internal/mux"
	"github.com/wakurouter/wakurouter/transport/internal/secure"
)

const (
	// relayPlaces is the room kept for relay peers when light peers fill the node.
	relayPlaces = 64
	// handshakePlaces is the room kept for handshakes.
	handshakePlaces = 256
	// otherFiles is the descriptors kept for HTTP, the store's logs and the rest.
	otherFiles = 1024
	keptFiles  = otherFiles + relayPlaces + handshakePlaces
	// expectedPeers is how many a node should fit with no setting changed.
	expectedPeers = 10_000
	// streamsPerConnection sizes the total: js-waku keeps about four open.
	streamsPerConnection = 6
)

// newHost names every part, since libp2p's defaults add transports, NAT
// traversal, global metrics and a connection manager that trims to 160 peers.
func (s *Server) newHost() (host.Host, error) {
	announce, err := s.config.announcer()
	if err != nil {
		return nil, err
	}
	s.config.MaxConnections = s.fitConnections()
	s.gate = s.newGate()
	muxing := mux.Config{Fault: func(reason string) { s.metrics.linkFaults.WithLabelValues(reason).Inc() }}
	options := []libp2p.Option{
		libp2p.UserAgent("wakurouter"),
		libp2p.NoListenAddrs,
		libp2p.AddrsFactory(announce),
		s.transports(),
		libp2p.Security(noise.ID, secure.Noise(s.node.Logger)),
		libp2p.Muxer(mux.YamuxID, mux.Yamux(muxing)),
		libp2p.Muxer(mux.MplexID, mux.Mplex(muxing)),
		libp2p.ResourceManager(s.gate),
		libp2p.ConnectionGater(banningGater{s.gate, s}),
		libp2p.ConnectionManager(connmgr.NullConnMgr{}),
		libp2p.DisableRelay(),
		libp2p.DisableMetrics(),
		libp2p.DisableIdentifyAddressDiscovery(),
	}
	if s.config.Identity != nil {
		options = append(options, libp2p.Identity(s.config.Identity))
	}
	return libp2p.New(options...)
}

func (s *Server) newGate() *gate.Gate {
	config := gate.Config{
		Connections: s.config.MaxConnections + relayPlaces,
		Handshakes:  handshakePlaces,
		PerAddress:  s.config.MaxConnectionsPerAddress,
		Streams:     streamsPerConnection * max(s.config.MaxConnections, expectedPeers),
		Trusted:     map[peer.ID]bool{},
		IsInvited:   s.node.IsInvited,
		Refused:     func(reason string) { s.refuseConnection(reason) },
	}
	if s.config.NoRateLimit {
		config.PerAddress = math.MaxInt
	}
	for _, relayPeer := range s.relayPeers() {
		config.Trusted[relayPeer.ID] = true
	}
	return gate.New(config)
}

// fitConnections keeps connections from taking the descriptors that the store needs.
func (s *Server) fitConnections() int {
	openFiles := cmp.Or(s.node.OpenFiles, math.MaxInt32)
	room := ConnectionsThatFit(openFiles, s.node.StoreFiles)
	if wanted := cmp.Or(s.config.MaxConnections, expectedPeers); room < wanted {
		s.node.Logger.Warn("the limit on open files is too low: raise it with ulimit -n, or LimitNOFILE under systemd",
			"limit", openFiles, "needed", wanted+keptFiles+s.node.MaxStoreFiles, "peers_that_fit", room)
	}
	return min(cmp.Or(s.config.MaxConnections, DefaultMaxConnections), room)
}

// ConnectionsThatFit is how many light peers a node lets in under a limit on open files, of which
// its store has a share. It serves the node's own packages, and programs have no need of it.
func ConnectionsThatFit(openFiles, storeFiles int) int {
	return max(openFiles-keptFiles-storeFiles, openFiles/4)
}

// listen takes one address at a time, since libp2p is content if any one works.
func (s *Server) listen() error {
	addresses, err := s.config.listenAddresses()
	if err != nil {
		return err
	}
	for _, address := range addresses {
		if err := s.host.Network().Listen(address); err != nil {
			return fmt.Errorf("cannot listen on %s: %s", address, listenProblem(err))
		}
	}
	return nil
}

// listenProblem digs the cause out of libp2p's message, which wraps no error.
func listenProblem(err error) string {
	for _, cause := range []error{syscall.EADDRINUSE, syscall.EADDRNOTAVAIL, syscall.EACCES} {
		if strings.Contains(err.Error(), cause.Error()) {
			return cause.Error()
		}
	}
	return err.Error()
}

func isSecure(address ma.Multiaddr) bool {
	return slices.ContainsFunc(address.Protocols(), func(p ma.Protocol) bool { return p.Code == ma.P_WSS || p.Code == ma.P_TLS })
}

func parseAddresses(what string, texts []string) ([]ma.Multiaddr, error) {
	var addresses []ma.Multiaddr
	for _, text := range texts {
		address, err := ma.NewMultiaddr(strings.TrimSpace(text))
		if err != nil {
			return nil, fmt.Errorf("%s %q is not a multiaddr such as /ip4/127.0.0.1/tcp/60000: %w", what, text, err)
		}
		if address, _ = peer.SplitAddr(address); len(address) == 0 {
			return nil, errors.New(what + " " + text + " has no host and port")
		}
		addresses = append(addresses, address)
	}
	return addresses, nil
}

// Addresses returns the multiaddrs that reach the node, with /p2p/ID: those
// listened on, loopback first, and then those announced.
func (s *Server) Addresses() []string {
	listening, _ := s.host.Network().InterfaceListenAddresses() // on an error the host's own list stands alone
	return withID(s.host.ID(), listening, s.host.Addrs())
}

func withID(id peer.ID, listening, announced []ma.Multiaddr) []string {
	rank := func(a ma.Multiaddr) int {
		if text := a.String(); !strings.HasPrefix(text, "/ip4/127.") && !strings.HasPrefix(text, "/ip6/::1/") {
			return len(a) + 100
		}
		return len(a) // TCP before WebSocket
	}
	slices.SortFunc(listening, func(a, b ma.Multiaddr) int { return cmp.Or(rank(a)-rank(b), a.Compare(b)) })
	var addresses []string
	for _, address := range slices.Concat(listening, announced) {
		if text := address.String() + "/p2p/" + id.String(); !slices.Contains(addresses, text) {
			addresses = append(addresses, text)
		}
	}
	return addresses
}
