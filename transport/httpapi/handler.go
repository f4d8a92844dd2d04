package httpapi

import (
	"net/http"
	"strings"
	"sync"
)

// Handler is the API inside a server of the embedding program's, whose own limits on connections
// and timeouts then apply. Under a prefix, mount it with http.StripPrefix:
//
//	mux.Handle("/waku/", http.StripPrefix("/waku", handler))
type Handler struct {
	server *Server
	closed sync.Once
}

// NewHandler returns the API of a node that has started. Close it before the node.
func NewHandler(node Node, config Config) (*Handler, error) {
	s, err := newServer(config)
	if err != nil {
		return nil, err
	}
	s.Attach(node)
	return &Handler{server: s}, nil
}

// ServeHTTP implements http.Handler.
func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if !strings.HasPrefix(r.URL.Path, "/") { // the prefix was stripped with its last slash
		r = r.Clone(r.Context())
		if r.URL.Path = "/" + r.URL.Path; r.URL.RawPath != "" {
			r.URL.RawPath = "/" + r.URL.RawPath
		}
	}
	h.server.http.Handler.ServeHTTP(w, r)
}

// Close ends the event streams and the subscriptions that are polled. A server's Shutdown would wait
// for the streams, so give Close to its RegisterOnShutdown.
func (h *Handler) Close() {
	h.server.markClosing()
	h.closed.Do(h.server.release)
}
