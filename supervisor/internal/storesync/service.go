// Package storesync lets two archives find their differences by comparing sums of ranges. Our own
// nodes ask each other about the whole archive, and each fetches what it lacks. Other nodes speak
// Waku's store sync, in which each sends what the other lacks.
package storesync

import (
	"context"
	"fmt"
	"log/slog"
	"runtime/debug"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"golang.org/x/time/rate"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/supervisor/internal/ranges"
)

const (
	ownID            protocol.ID = "/wakurouter/sync/1.0.0"
	reconciliationID protocol.ID = "/vac/waku/reconciliation/1.0.0"
	transferID       protocol.ID = "/vac/waku/transfer/1.0.0"

	// maxStreams bounds those being served: of the named peers, and again of all others.
	maxStreams = 128
)

// Config is what the service needs. Metrics may be nil.
type Config struct {
	Store   store.Backend
	Catalog *ranges.Catalog
	Cluster messages.Cluster
	// Envelopes are the Waku v1 envelopes that named peers may have. It may be empty.
	Envelopes ranges.Scope
	Circle    *Circle
	// Anyone serves the peers that are not named too.
	Anyone bool
	// Horizon returns the time before which the archive keeps nothing, and Add stores what a peer has sent.
	Horizon func(context.Context) (int64, error)
	Add     func(ctx context.Context, entries []*messages.Entry, fromNamed bool) (kept int, err error)
	Logger  *slog.Logger
	Metrics prometheus.Registerer
}

// Service answers other nodes, on a libp2p host.
type Service struct {
	Config
	scope   ranges.Scope
	host    host.Host
	waku    wakuPeers
	streams map[bool]chan struct{} // by whether the peer is named

	requests, transfers *prometheus.CounterVec
	refusalLog          rate.Sometimes

	ctx  context.Context
	stop context.CancelFunc
	// serving is read-locked by whatever may use the store.
	serving sync.RWMutex
}

// New returns a service that is not yet on a host.
func New(config Config) *Service {
	with := promauto.With(config.Metrics)
	s := &Service{
		Config: config, scope: ranges.NewScope(config.Cluster.Topics(), nil), waku: newWakuPeers(),
		streams:    map[bool]chan struct{}{true: make(chan struct{}, maxStreams), false: make(chan struct{}, maxStreams)},
		refusalLog: rate.Sometimes{Interval: time.Hour},
		requests: with.NewCounterVec(prometheus.CounterOpts{
			Name: "wakurouter_sync_exchanges_total", Help: "Requests of our own nodes, and rounds and transfers of Waku's store sync.",
		}, []string{"kind", "outcome"}),
		transfers: with.NewCounterVec(prometheus.CounterOpts{
			Name: "wakurouter_sync_messages_total", Help: "Messages that store sync has sent, or been sent unasked, by outcome.",
		}, []string{"outcome"}),
	}
	s.ctx, s.stop = context.WithCancel(context.Background())
	return s
}

// Mount begins to answer.
func (s *Service) Mount(h host.Host) {
	s.host = h
	s.handle(ownID, "request", s.answer, refuseRequest)
	s.handle(reconciliationID, "round", s.answerRound, nil)
	s.handle(transferID, "transfer", s.takeTransfer, nil)
}

// Close returns once the store is no longer in use.
func (s *Service) Close() {
	if s.stop(); s.host != nil {
		for _, id := range []protocol.ID{ownID, reconciliationID, transferID} {
			s.host.RemoveStreamHandler(id)
		}
	}
	s.serving.Lock() // for good
}

// visitor is the other end of a stream.
type visitor struct {
	*framed
	id    peer.ID
	named bool
}

func (s *Service) handle(id protocol.ID, kind string, serve func(context.Context, visitor) error, refuse func(visitor)) {
	s.host.SetStreamHandler(id, func(stream network.Stream) {
		v := visitor{framed: newFramed(stream), id: stream.Conn().RemotePeer()}
		if v.named = s.Circle.Has(v.id); v.named || s.Anyone {
			s.run(s.ctx, kind, v, serve)
			return
		}
		s.requests.WithLabelValues(kind, "not_named").Inc()
		s.refusalLog.Do(func() {
			s.Logger.Info("refused to sync with a peer that is not named: add it with store-peer if it is one of yours",
				"peer", v.id.String(), "address", stream.Conn().RemoteMultiaddr().String())
		})
		if refuse != nil {
			refuse(v)
		}
		_ = stream.Close() // nothing more is owed
	})
}

// run serves one stream, and counts how that ended. A panic costs only the stream.
func (s *Service) run(ctx context.Context, kind string, v visitor, serve func(context.Context, visitor) error) {
	outcome := "busy"
	defer func() {
		if cause := recover(); cause != nil {
			outcome = "crashed"
			s.Logger.Error("store sync crashed", "cause", fmt.Sprint(cause), "stack", string(debug.Stack()))
		}
		if s.requests.WithLabelValues(kind, outcome).Inc(); outcome == "ok" {
			_ = v.stream.Close() // what matters has been written
		} else {
			_ = v.stream.Reset()
		}
	}()
	select {
	case s.streams[v.named] <- struct{}{}:
		defer func() { <-s.streams[v.named] }()
	default:
		return
	}
	if !s.serving.TryRLock() {
		return
	}
	defer s.serving.RUnlock()
	defer context.AfterFunc(ctx, func() { _ = v.stream.Reset() })()

	err := serve(ctx, v)
	if outcome = "ok"; err != nil {
		outcome = "failed"
	}
	if err != nil && ctx.Err() == nil && v.named {
		s.Logger.Warn("store sync with a peer has failed", "peer", v.id.String(), "during", kind, "error", err)
	}
}
