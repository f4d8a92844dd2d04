package httpapi

import (
	"cmp"
	"embed"
	"fmt"
	"io"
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
		"POST /lightpush/v3/message":         s.withNode(s.lightpush),
		"GET /admin/v1/peers":                s.withNode(s.inBulk(adminPeers)),
		"GET /admin/v1/filter/subscriptions": s.withNode(s.inBulk(adminSubscriptions)),
	}
	if s.config.Debug != nil {
		handlers["/debug/pprof/"] = s.config.Debug
	}
	mux := http.NewServeMux()
	for pattern, handler := range handlers {
		mux.Handle(pattern, handler)
	}
	guarded := s.guard(mux)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		route := "other" // a label never holds a client's text
		if _, pattern := mux.Handler(r); handlers[pattern] != nil {
			route = pattern
		}
		counter := s.requests.MustCurryWith(prometheus.Labels{"route": route})
		promhttp.InstrumentHandlerCounter(counter, guarded).ServeHTTP(w, r)
	})
}

func (s *Server) withNode(handle nodeHandler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		m := s.monitor.Load()
		if m == nil {
			retryLater(w, http.StatusServiceUnavailable, "the node is starting")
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
