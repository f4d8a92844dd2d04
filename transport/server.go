// Package transport turns bytes into messages and back. This package is the
// libp2p side of a node: its host, and a handler for each Waku v2 protocol, which
// passes requests to a Service. Programs embed a node through package
// supervisor, and need only Config from here.
package transport

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/book"
	"github.com/wakurouter/wakurouter/transport/internal/gate"
	"github.com/wakurouter/wakurouter/transport/internal/limit"
	"github.com/wakurouter/wakurouter/transport/internal/manager"
	"github.com/wakurouter/wakurouter/transport/internal/mismatch"
	"github.com/wakurouter/wakurouter/transport/internal/proxy"
	"github.com/wakurouter/wakurouter/transport/internal/push"
	"github.com/wakurouter/wakurouter/transport/internal/relay"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

// Node is what a server needs of the node that it serves. Metrics may be nil. It is for
// package supervisor.
type Node struct {
	Service Service
	Cluster messages.Cluster
	// Validation is the one that Service applies to publishers. Nil means that only the relay validates.
	Validation *Validation
	// PeersFile keeps discovered peers for the next run. Empty means none.
	PeersFile string
	// IsNew says that the identity was made for this run.
	IsNew bool
	// Mount adds further protocols to the host, before it listens. It may be nil.
	Mount func(host.Host)
	// IsInvited tells the peers that get in when the node is full, besides the named relay peers. It must not block, and may be nil.
	IsInvited func(peer.ID) bool
	// FollowSubscribers has a function told of each peer that is a subscriber, and then of each
	// that becomes one or ceases to be. It may be nil.
	FollowSubscribers func(func(peer string, subscribed bool))
	// HasStore offers the store protocols.
	HasStore bool
	Logger   *slog.Logger
	Metrics  prometheus.Registerer
	// OpenFiles is the process's limit on those, and zero if there is none. StoreFiles is how many
	// of them the store takes, and MaxStoreFiles how many it would under a higher limit.
	OpenFiles, StoreFiles, MaxStoreFiles int
	// Supervise runs long work, and again if it crashes, until it returns. Nil only runs it.
	Supervise func(ctx context.Context, kind string, work func(context.Context))
}

// Server speaks the Waku v2 protocols for a node.
// It is for package supervisor.
type Server struct {
	config    Config
	node      Node
	host      host.Host
	relay     *relay.Relay
	given     givenPeers
	protocols []protocol.ID
	metrics   *metrics
	own       ownRecord
	listed    listedPeers
	guest     guest
	trees     trees

	// judge finds the peers that mismatches remembers.
	judge      mismatch.Judge
	mismatches *mismatch.Sightings
	// started is closed once the server listens, or has failed to.
	started chan struct{}

	book       *book.Book
	entryNodes []peer.AddrInfo
	// gate is nil on a host of the caller's, manager without discovery, and discv5 when that is off.
	gate    *gate.Gate
	manager atomic.Pointer[manager.Manager]
	discv5  *discv5

	proxies     *proxy.Trust
	connections *connections
	inTransfer  limit.Bytes
	// addressTransfer is the part of that which each address holds.
	addressTransfer limit.ByAddress
	// answering is read-locked from a request's arrival until its reply is sent.
	answering sync.RWMutex
	closing   atomic.Bool

	ctx   context.Context
	stop  context.CancelFunc
	tasks sync.WaitGroup
}

// Serve starts a server. It listens last, so that no peer meets half a node.
// It is for package supervisor.
func Serve(config Config, node Node) (*Server, error) {
	if err := config.Validate(); err != nil {
		return nil, err
	}
	if node.Supervise == nil {
		node.Supervise = func(ctx context.Context, _ string, work func(context.Context)) { work(ctx) }
	}
	if node.FollowSubscribers == nil {
		node.FollowSubscribers = func(func(string, bool)) {}
	}
	if node.IsInvited == nil {
		node.IsInvited = func(peer.ID) bool { return false }
	}
	s := &Server{config: config.orDefaults(), node: node, host: config.Host, metrics: newMetrics(node.Metrics), started: make(chan struct{})}
	s.judge, s.mismatches = mismatch.NewJudge(node.Cluster), mismatch.NewSightings(node.Logger)
	s.proxies = proxy.New("the node", config.TrustedProxies.Ranges())
	s.ctx, s.stop = context.WithCancel(context.Background())
	if err := s.start(); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func (s *Server) start() (err error) {
	defer close(s.started)
	given, err := parseGiven(s.config.Peers)
	if err != nil {
		return err
	}
	s.given.list.Store(given)
	s.given.keepers = map[string]func(){}
	if s.host == nil {
		if s.host, err = s.newHost(); err != nil {
			return err
		}
	}
	s.book = book.New(s.host.ID(), s.node.Cluster.ID, s.node.Metrics)
	if err := s.openDiscv5(); err != nil {
		return err
	}
	if s.connections, err = trackConnections(s); err != nil {
		return err
	}
	s.enforceBans()
	if s.node.Validation == nil {
		if s.node.Validation, err = NewValidation(s.config, s.node.Cluster, s.node.Logger, s.node.Metrics); err != nil {
			return err
		}
	}
	if s.handleProtocols(); s.node.Mount != nil {
		s.node.Mount(s.host)
	}
	if err := s.startRelay(); err != nil {
		return err
	}
	if s.config.Host != nil {
		s.moveIn()
	} else if err := s.listen(); err != nil {
		return err
	}
	if err := s.startManager(); err != nil {
		return err
	}
	s.startWalker()
	if err := s.startTrees(); err != nil {
		return err
	}
	s.keepGiven(given)
	return nil
}

func (s *Server) handleProtocols() {
	rates := s.config.Rates
	filter := family{"filter", s.limiter(rates.Filter), wire.MaxFilterFrame}
	lightpush := family{"lightpush", s.limiter(rates.Lightpush), s.node.Cluster.MessageLimit() + wire.MessageOverhead}
	s.handle(wire.FilterSubscribeID, filter, s.answerFilter)
	s.handle(wire.LegacyFilterID, filter, s.answerLegacyFilter)
	s.handle(wire.LightpushID, lightpush, s.answerLightpush)
	s.handle(wire.LegacyLightpushID, lightpush, s.answerLegacyLightpush)
	metadata := family{"metadata", s.limiter(rates.Metadata), wire.MaxMetadataFrame}
	s.handle(wire.MetadataID, metadata, s.answerMetadata)
	s.handle(wire.RecordID, metadata, s.answerRecord)
	if !s.config.NoPeerExchange && !slices.Contains(s.host.Mux().Protocols(), wire.PeerExchangeID) { // a caller's host may have its own
		s.handle(wire.PeerExchangeID, family{"peer-exchange", s.limiter(rates.PeerExchange), wire.MaxMetadataFrame}, s.answerPeerExchange)
	}
	if s.node.HasStore {
		store := family{"store", s.limiter(rates.Store), wire.MaxRequestFrame}
		for _, id := range wire.StoreIDs() {
			s.handle(protocol.ID(id), store, s.answerStore)
		}
	}
}

// Forward queues a message for the relay peers, and returns how many share its topic.
func (s *Server) Forward(entry *messages.Entry) (int, error) { return s.relay.Forward(entry) }

// Peers lists the connected peers, sorted by id.
func (s *Server) Peers() []*messages.Peer { return s.connections.peers() }

// Close lets peers take the replies and pushes in progress, and leaves the network.
func (s *Server) Close() error {
	s.closing.Store(true)
	s.stopDiscovery()
	if s.config.Host != nil { // our own goes on answering, or peers would conclude that it lacks the protocols
		for _, id := range s.protocols {
			s.host.RemoveStreamHandler(id)
		}
	}
	s.awaitReplies()
	if s.relay != nil {
		s.relay.Close()
	}
	if s.connections != nil && s.config.Host == nil {
		s.connections.leave()
	}
	s.moveOut()
	s.stop()
	if s.connections != nil {
		s.connections.close()
	}
	var err error
	if s.host != nil && s.config.Host == nil {
		err = s.host.Close()
	}
	s.stopGiven()
	s.tasks.Wait()
	return err
}

// EncodePush returns the Body that all pushes of an entry in one dialect share.
// It serves the node's own packages, and programs have no need of it.
func EncodePush(dialect messages.Dialect, entry *messages.Entry) []byte {
	return push.Encode(dialect, entry)
}
