package httpapi

import (
	"cmp"
	"embed"
	"fmt"
	"io"
	"maps"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

//go:embed page
var page embed.FS

const healthPath = "/health"

// nodeHandler serves a route that needs the node.
type nodeHandler func(m *monitor, w http.ResponseWriter, r *http.Request)

func (s *Server) routes() http.Handler {
	handlers := map[string]http.Handler{
		"GET /{$}":                           pageFile("index.html"),
		"GET /page/status.css":               pageFile("status.css"),
		"GET /page/status.js":                pageFile("status.js"),
		"GET /page/format.js":                pageFile("format.js"),
		"GET /page/plot.js":                  pageFile("plot.js"),
		"GET /page/icon.svg":                 pageFile("icon.svg"),
		"GET " + healthPath:                  http.HandlerFunc(s.health),
		"GET /status":                        s.withNode(s.status),
		"GET /metrics":                       s.withNode(s.metrics),
		"GET /info":                          s.withNode(info),
		"GET /debug/v1/info":                 s.withNode(info),
		"GET /version":                       http.HandlerFunc(s.serveVersion),
		"GET /debug/v1/version":              http.HandlerFunc(s.serveVersion),
		"GET /store/v3/messages":             s.withNode(s.inBulk(storeMessages)),
		"POST /lightpush/v3/message":         s.withNode(s.withBody(s.lightpush)),
		"GET /admin/v1/peers":                s.withNode(s.inBulk(adminPeers)),
		"GET /admin/v1/filter/subscriptions": s.withNode(s.inBulk(adminSubscriptions)),
	}
	maps.Copy(handlers, s.applicationRoutes())
	maps.Copy(handlers, s.peerViews())
	maps.Copy(handlers, s.controlRoutes())
	if s.config.Debug != nil {
		handlers["/debug/pprof/"] = s.config.Debug
	}
	mux := http.NewServeMux()
	for pattern, handler := range handlers {
		mux.Handle(pattern, handler)
	}
	guarded := s.unlessBanned(s.guard(mux))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		route := "other" // a label never holds a client's text
		if _, pattern := mux.Handler(r); handlers[pattern] != nil {
			route = pattern
		}
		counter := s.requests.MustCurryWith(prometheus.Labels{"route": route})
		promhttp.InstrumentHandlerCounter(counter, guarded).ServeHTTP(w, s.fromClient(r))
	})
}

// applicationRoutes are the event stream, and nwaku's routes that are older than version 3 or are polled.
func (s *Server) applicationRoutes() map[string]http.Handler {
	send := func(handle nodeHandler) http.Handler { return s.withNode(s.withBody(handle)) }
	fetch := func(handle nodeHandler) http.Handler { return s.withNode(s.inBulk(handle)) }
	return map[string]http.Handler{
		"GET " + livePath:            s.withNode(s.live),
		"GET /live/v1/key":           http.HandlerFunc(s.streamKey),
		"POST /lightpush/v1/message": send(s.legacyLightpush),
		"GET /store/v1/messages":     fetch(legacyStoreMessages),

		"POST /relay/v1/subscriptions":           send(s.relaySubscriptions),
		"DELETE /relay/v1/subscriptions":         send(s.relaySubscriptions),
		"GET /relay/v1/messages/{topic...}":      fetch(s.relayMessages),
		"POST /relay/v1/messages/{topic...}":     send(s.relayPublish),
		"POST /relay/v1/auto/subscriptions":      send(s.autoSubscriptions),
		"DELETE /relay/v1/auto/subscriptions":    send(s.autoSubscriptions),
		"GET /relay/v1/auto/messages/{topic...}": fetch(s.autoMessages),
		"POST /relay/v1/auto/messages":           send(s.relayPublish),

		"POST /filter/v2/subscriptions":            send(s.filterSubscriptions),
		"PUT /filter/v2/subscriptions":             send(s.filterSubscriptions),
		"DELETE /filter/v2/subscriptions":          send(s.filterSubscriptions),
		"DELETE /filter/v2/subscriptions/all":      send(s.filterUnsubscribeAll),
		"GET /filter/v2/subscriptions/{requestId}": s.withNode(s.filterPing),
		"GET /filter/v2/messages/{topic...}":       fetch(s.filterMessages),
	}
}

func (s *Server) peerViews() map[string]http.Handler {
	views := map[string]http.Handler{}
	for path, view := range map[string]nodeHandler{
		"peer/{id}":                  onePeer,
		"peers/stats":                peerStats,
		"peers/service":              servicePeers,
		"peers/connected":            adminPeers,
		"peers/connected/on/{shard}": onShard(connectedOnShard),
		"peers/relay":                relaying.serveAll,
		"peers/relay/on/{shard}":     onShard(relaying.serveShard),
		"peers/mesh":                 meshed.serveAll,
		"peers/mesh/on/{shard}":      onShard(meshed.serveShard),
	} {
		views["GET /admin/v1/"+path] = s.withNode(s.inBulk(view))
	}
	return views
}

func (s *Server) withNode(handle nodeHandler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		m := s.monitor.Load()
		if m == nil || r.Context().Value(tooEarly{}) != nil {
			if !retryStream(w, r, "the node is starting") {
				retryLater(w, http.StatusServiceUnavailable, "the node is starting")
			}
			return
		}
		handle(m, w, r)
	})
}

// inBulk makes a route whose request or reply can be megabytes take one of a few places.
func (s *Server) inBulk(handle nodeHandler) nodeHandler {
	return func(m *monitor, w http.ResponseWriter, r *http.Request) {
		if address := clientAddress(r); !s.config.NoRateLimit {
			if !s.bulkHeld.Take(address, 1, maxAddressBulk) {
				retryLater(w, http.StatusTooManyRequests, fmt.Sprintf("%d large transfers from this address are in progress already", maxAddressBulk))
				return
			}
			defer s.bulkHeld.Release(address, 1)
		}
		select {
		case s.bulk <- struct{}{}:
			defer func() { <-s.bulk }()
			handle(m, w, r)
		default:
			retryLater(w, http.StatusServiceUnavailable, fmt.Sprintf("%d large transfers are in progress already", maxBulkReplies))
		}
	}
}

func pageFile(name string) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		http.ServeFileFS(w, r, page, "page/"+name)
	})
}

func (s *Server) metrics(m *monitor, w http.ResponseWriter, r *http.Request) {
	gatherer := s.config.Gatherer
	if gatherer == nil {
		gatherer = m.node.Metrics()
	}
	promhttp.HandlerFor(gatherer, promhttp.HandlerOpts{ErrorHandling: promhttp.ContinueOnError}).ServeHTTP(w, r)
}

func info(m *monitor, w http.ResponseWriter, _ *http.Request) {
	reply(w, http.StatusOK, struct {
		ListenAddresses []string `json:"listenAddresses"`
		ENR             string   `json:"enrUri,omitempty"`
	}{orEmpty(m.node.Addrs()), recordOf(m.node)})
}

func recordOf(node Node) string {
	if recorded, is := node.(interface{ ENR() string }); is {
		return recorded.ENR()
	}
	return ""
}

func (s *Server) version() string { return cmp.Or(s.config.Version, "unknown") }

func (s *Server) serveVersion(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	_, _ = io.WriteString(w, s.version())
}
