// Package httpapi is a node's HTTP face: metrics, health, a status page, live
// messages as Server-Sent Events, and nwaku's REST routes. docs/reference/http.md lists them.
package httpapi

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport"
	"github.com/wakurouter/wakurouter/transport/internal/limit"
	"github.com/wakurouter/wakurouter/transport/internal/proxy"
)

// MinTokenLength is the length below which a token could be guessed.
const MinTokenLength = 16

const (
	maxConnections = 1024
	// maxBulkReplies bounds the memory that pages, peer lists and large messages hold.
	// One address may have maxAddressBulk of them.
	maxBulkReplies, maxAddressBulk = 32, 24
	// maxHeaderBytes leaves room for a URL with messages.MaxQueryHashes hashes.
	maxHeaderBytes = 128 << 10
	headerTimeout  = 5 * time.Second
	// readTimeout and writeTimeout bound each limit.Step of a message and of a reply.
	readTimeout  = 15 * time.Second
	writeTimeout = 30 * time.Second
	idleTimeout  = 75 * time.Second
	// nodeTimeout bounds the wait for the node.
	nodeTimeout = 15 * time.Second
)

// Node is what a Server reports on and publishes through. *supervisor.Node is one.
// A Node that carries messages over the default size says so as that one does, with a
// method MessageLimit, and one that has a record gives it with a method ENR. Likewise
// Cluster gives its shards, and Watch takes the server's warnings.
type Node interface {
	Addrs() []string
	Service() transport.Service
	Status() *messages.Status
	Subscribers() []*messages.Subscriber
	Peers() []*messages.Peer
	Metrics() prometheus.Gatherer
}

// Config sets up a Server. The zero value serves this machine alone.
type Config struct {
	// Token must come with every request but /health, from anywhere, as a bearer
	// token or a Basic password. Empty means that requests from this machine need
	// none, and that all others get only /health.
	Token string
	// TrustAll lets every request in without a token, for a Handler behind the embedding program's
	// own access control. Pages on other origins are still kept out. Serve refuses it.
	TrustAll bool
	// AllowOrigins lists, with commas, the origins whose pages may use the routes for applications,
	// such as https://app.example. They need the Token like any other client. Empty means none.
	AllowOrigins string
	// MaxStreams bounds the open event streams. Zero means DefaultMaxStreams.
	MaxStreams int
	// Version is the answer to /version. Empty means "unknown".
	Version string
	// Rate bounds the requests from one client address. Zero means DefaultRate.
	Rate transport.Rate
	// NoRateLimit lifts Rate, and each address's quota and shares, for load tests.
	NoRateLimit bool
	// TrustedProxies may name their clients by X-Forwarded-For. Such a request needs the Token.
	TrustedProxies transport.Proxies
	// Debug serves /debug/pprof/. Nil means that there is no such route.
	Debug http.Handler
	// Logger gets faults of the server itself. Nil means no logs.
	Logger *slog.Logger
	// Registerer gets the counts of requests and of replies cut off. Nil means no metrics.
	Registerer prometheus.Registerer
	// Gatherer is what /metrics serves. Nil means the node's own metrics.
	Gatherer prometheus.Gatherer
}

// DefaultRate returns the rate that applies unless another is set.
func DefaultRate() transport.Rate { return transport.Rate{Count: 2000, Per: 10 * time.Second} }

// Server serves HTTP for one node.
type Server struct {
	config   Config
	http     *http.Server
	limiter  *limit.Keyed
	requests *prometheus.CounterVec
	cutOff   *prometheus.CounterVec
	crowd    *crowd
	proxies  *proxy.Trust
	bulk     chan struct{}
	bulkHeld limit.ByAddress
	// newToken is nil until SetToken.
	newToken atomic.Pointer[string]
	// monitor is nil until Attach.
	monitor atomic.Pointer[monitor]

	origins []string
	counts  *counts
	// streams counts those that are open, which end with closing.
	streams     atomic.Int64
	streamsHeld limit.ByAddress
	closing     context.Context
	markClosing context.CancelFunc
	// The inboxes of the routes under /relay/v1, /relay/v1/auto and /filter/v2.
	relayed, sharded, filtered *inbox
	// asked has the served pubsub topics that were ever subscribed to, or unsubscribed from.
	asked     sync.Map
	firstPoll sync.Mutex

	stopping context.Context
	stop     context.CancelFunc
	running  sync.WaitGroup
}

// Serve answers requests on listener, which it owns even if it fails. It may
// come before the node has started: until Attach, every route answers 503.
func Serve(listener net.Listener, config Config) (*Server, error) {
	if config.TrustAll {
		return nil, errors.Join(errors.New("TrustAll is for a Handler: nothing would stand before this server"), listener.Close())
	}
	s, err := newServer(config)
	if err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	s.running.Go(func() {
		if err := s.http.Serve(newSteadyListener(listener, s.crowd, s.cutOff)); !errors.Is(err, http.ErrServerClosed) {
			s.config.Logger.Error("the HTTP server has stopped", "error", err)
		}
	})
	return s, nil
}

func newServer(config Config) (*Server, error) {
	if config.Token != "" && len(config.Token) < MinTokenLength {
		return nil, fmt.Errorf("the HTTP token needs at least %d characters", MinTokenLength)
	}
	if config.TrustAll && config.Token != "" {
		return nil, errors.New("with TrustAll nobody is asked for the Token: set only one of them")
	}
	origins, err := parseOrigins(config.AllowOrigins)
	if err != nil {
		return nil, err
	}
	config.MaxStreams = cmp.Or(config.MaxStreams, DefaultMaxStreams)
	if config.Logger == nil {
		config.Logger = slog.New(slog.DiscardHandler)
	}
	s := &Server{
		config:  config,
		proxies: proxy.New("the HTTP API", config.TrustedProxies.Ranges()),
		bulk:    make(chan struct{}, maxBulkReplies),
		requests: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "wakurouter_http_requests_total",
			Help: "HTTP requests, by route and status code.",
		}, []string{"route", "code"}),
		cutOff: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "wakurouter_http_cut_replies_total",
			Help: "HTTP replies that could not be written to their end, by reason.",
		}, []string{"reason"}),
		crowd: &crowd{guests: map[*guest]struct{}{}, displaced: prometheus.NewCounter(prometheus.CounterOpts{
			Name: "wakurouter_http_displaced_connections_total",
			Help: "Idle or slow HTTP connections that were closed to make room.",
		})},
	}
	s.origins, s.counts = origins, newCounts(s.streams.Load)
	s.relayed, s.sharded, s.filtered = newInbox("relay", true, s.counts), newInbox("auto", false, s.counts), newInbox("filter", false, s.counts)
	if rate := cmp.Or(config.Rate, DefaultRate()); !config.NoRateLimit {
		if rate.Count <= 0 || rate.Per <= 0 {
			return nil, errors.New("the HTTP rate needs a count and a period above zero")
		}
		s.limiter = limit.NewKeyed(float64(rate.Count)/rate.Per.Seconds(), rate.Count)
	}
	if config.Registerer != nil {
		if err := cmp.Or(config.Registerer.Register(s.requests), config.Registerer.Register(s.cutOff), config.Registerer.Register(s.crowd.displaced),
			config.Registerer.Register(s.counts)); err != nil {
			return nil, err
		}
	}
	s.stopping, s.stop = context.WithCancel(context.Background())
	s.closing, s.markClosing = context.WithCancel(context.Background())
	s.http = &http.Server{
		Handler:           s.routes(),
		ConnContext:       withGuest,
		MaxHeaderBytes:    maxHeaderBytes,
		ReadHeaderTimeout: headerTimeout,
		ReadTimeout:       readTimeout,
		IdleTimeout:       idleTimeout,
		ErrorLog:          slog.NewLogLogger(config.Logger.Handler(), slog.LevelDebug),
	}
	return s, nil
}

// Attach gives the server its node, once the node is ready. Only the first call counts.
func (s *Server) Attach(node Node) {
	if m := newMonitor(node); s.monitor.CompareAndSwap(nil, m) {
		s.running.Go(func() { m.history.record(s.stopping, node.Metrics()) })
		if watched, is := node.(interface {
			Watch(func() []*messages.Warning)
		}); is {
			watched.Watch(s.warnings)
		}
		if watched, is := node.(limitWatcher); is {
			watched.WatchLimits(s.limits)
		}
	}
}

// Shutdown ends the event streams, lets the other requests in progress finish, and cuts them off if ctx ends first.
func (s *Server) Shutdown(ctx context.Context) error {
	s.markClosing()
	err := s.http.Shutdown(ctx)
	if err != nil {
		err = errors.Join(err, s.http.Close())
	}
	s.release()
	return err
}

// release undoes all but the listening.
func (s *Server) release() {
	for _, b := range []*inbox{s.relayed, s.sharded, s.filtered} {
		b.close()
	}
	s.stop()
	s.running.Wait()
	if s.config.Registerer != nil {
		s.config.Registerer.Unregister(s.requests)
		s.config.Registerer.Unregister(s.cutOff)
		s.config.Registerer.Unregister(s.crowd.displaced)
		s.config.Registerer.Unregister(s.counts)
	}
}
