package mail

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport"
	"github.com/wakurouter/wakurouter/transport/internal/proxy"
	"github.com/wakurouter/wakurouter/transport/mail/internal/wakuv1"
)

// acceptPause is the wait after a failed accept, as when descriptors run out.
const acceptPause = 100 * time.Millisecond

// Server is a Waku v1 mailserver in front of a node. It dials nobody.
type Server struct {
	config        Config
	service       transport.Service
	access        wakuv1.Access
	archived      topicSet
	listener      net.Listener
	proxies       *proxy.Trust
	lobby         *lobby
	roster        *roster
	pages         *semaphore.Weighted
	paces         *lru.Cache[netip.Prefix, *rate.Limiter]
	metrics       *metrics
	unarchivedLog rate.Sometimes

	ctx        context.Context
	cancel     context.CancelFunc
	goroutines sync.WaitGroup
	closing    sync.Once
}

// Listen starts a server for a node. Close it before the node stops.
func Listen(config Config, service transport.Service) (*Server, error) {
	s := &Server{service: service, archived: newTopicSet(config.Topics), pages: semaphore.NewWeighted(pageMemory)}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.unarchivedLog.Interval = time.Hour
	s.metrics = newMetrics(config.Registerer)
	if err := s.start(config); err != nil {
		return nil, errors.Join(fmt.Errorf("mailserver: %w", err), s.Close())
	}
	return s, nil
}

func (s *Server) start(config Config) (err error) {
	if s.config, err = config.withDefaults(); err != nil {
		return err
	}
	if s.access, err = s.config.access(); err != nil {
		return err
	}
	s.lobby = &lobby{limit: max(s.config.MaxPeers, minLobby), limitPerAddress: max(s.config.MaxPeersPerAddress, minLobby)}
	s.roster = newRoster(s.config.MaxPeers, s.config.MaxPeersPerAddress)
	if s.paces, err = lru.New[netip.Prefix, *rate.Limiter](maxPacedAddresses); err != nil {
		return err
	}
	if s.listener, err = net.Listen("tcp", s.config.Address); err != nil {
		return err
	}
	s.proxies = proxy.New("the mailserver", s.config.TrustedProxies.Ranges())
	s.listener = s.proxies.Listen(s.listener, func(reason string) { s.metrics.disconnects.WithLabelValues(reason).Inc() })
	if err := s.metrics.register(); err != nil {
		return err
	}
	if s.config.Bridge {
		if err := s.startBridge(); err != nil {
			return fmt.Errorf("bridge: %w", err)
		}
	}
	s.attendBans()
	s.goroutines.Go(s.accept)
	return nil
}

// URL returns the server's enode URL. If it listens on every interface, the URL
// names the loopback one.
func (s *Server) URL() string {
	return enodeURL(s.access.Identity, s.listener.Addr().(*net.TCPAddr))
}

// Peers returns the connected peers, ordered by id.
func (s *Server) Peers() []*messages.Peer {
	var described []*messages.Peer
	for _, p := range s.roster.list() {
		described = append(described, p.describe())
	}
	return described
}

// Limits tells how full the server is, for the node's WatchLimits.
func (s *Server) Limits() []*messages.Limit {
	return []*messages.Limit{{Name: "mail_peers", Used: int64(s.roster.count()), Max: int64(s.config.MaxPeers), Setting: "mail-max-peers"}}
}

// Warnings tells of a proxy that is at odds with TrustedProxies. It suits supervisor.Node.Watch.
func (s *Server) Warnings() []*messages.Warning { return s.proxies.Warnings() }

// Close disconnects every peer, and returns when all the server's work has ended.
func (s *Server) Close() (err error) {
	s.closing.Do(func() {
		s.cancel()
		if s.listener != nil {
			err = s.listener.Close()
		}
		s.goroutines.Wait()
		s.metrics.unregister()
	})
	return err
}

func (s *Server) accept() {
	for s.ctx.Err() == nil {
		socket, err := s.listener.Accept()
		if err == nil && s.refuses("", addressOf(socket.RemoteAddr())) {
			s.ended(socket, errors.Join(errBanned, socket.Close()))
			continue
		}
		if err == nil {
			guest := s.lobby.enter(s.ctx, networkOf(socket.RemoteAddr()), s.config.handshakeTimeout)
			s.goroutines.Go(func() { s.ended(socket, s.serve(socket, guest)) })
			continue
		}
		select {
		case <-time.After(acceptPause):
			s.config.Logger.Warn("mailserver cannot accept a connection", "error", err)
		case <-s.ctx.Done():
		}
	}
}

// serve runs one connection to its end, and returns why it ended.
func (s *Server) serve(socket net.Conn, guest *guest) error {
	conn, err := newEndpoint(s.access.Identity, s.config.peerTimeout).Handshake(guest.ctx, socket, nil)
	s.lobby.leave(guest)
	if err != nil {
		return fmt.Errorf("%w: %w", errHandshake, err)
	}
	defer context.AfterFunc(s.ctx, func() { conn.Stop(errShutdown) })()
	return newPeer(s, conn, socket.RemoteAddr()).run()
}

func (s *Server) ended(socket net.Conn, cause error) {
	reason := disconnectLabel(cause)
	s.metrics.disconnects.WithLabelValues(reason).Inc()
	s.config.Logger.Debug("mailserver connection ended", "address", socket.RemoteAddr().String(), "reason", reason, "error", cause)
}
