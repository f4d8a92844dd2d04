package httpapi

import (
	"cmp"
	"context"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"reflect"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport"
)

// fakeNode gives set answers and notes what it was asked. The tests under
// test/ put the same routes before a real node.
type fakeNode struct {
	service     fakeService
	registry    *prometheus.Registry
	status      *messages.Status
	statusCalls int
	peers       []*messages.Peer
	subscribers []*messages.Subscriber
}

func (n *fakeNode) Addrs() []string              { return []string{"/ip4/127.0.0.1/tcp/60000/p2p/16Uiu2Node"} }
func (n *fakeNode) Service() transport.Service   { return &n.service }
func (n *fakeNode) Peers() []*messages.Peer      { return n.peers }
func (n *fakeNode) Metrics() prometheus.Gatherer { return n.registry }

func (n *fakeNode) Status() *messages.Status {
	n.statusCalls++
	return n.status
}

func (n *fakeNode) Subscribers() []*messages.Subscriber {
	return n.subscribers
}

type fakeService struct {
	transport.Service
	page      *messages.Page
	err       error
	hang      bool
	query     *messages.Query
	published *messages.Publish
}

func (s *fakeService) Query(ctx context.Context, query *messages.Query) (*messages.Page, error) {
	if s.hang {
		<-ctx.Done()
		return nil, ctx.Err()
	}
	s.query = query
	return s.page, s.err
}

func (s *fakeService) Publish(request *messages.Publish, done func(*messages.Published, error)) {
	s.published = request
	done(&messages.Published{Hash: []byte{0xab, 0xcd}, PubsubTopic: "/waku/2/rs/0/3"}, s.err)
}

// unattached returns a server that has no socket and no node yet.
func unattached(t *testing.T, config Config) *Server {
	t.Helper()
	s, err := newServer(config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := s.Shutdown(context.Background()); err != nil {
			t.Error(err)
		}
	})
	return s
}

func attached(t *testing.T, config Config) (*Server, *fakeNode) {
	t.Helper()
	node := &fakeNode{registry: prometheus.NewRegistry(), status: &messages.Status{}}
	config.Registerer = node.registry
	s := unattached(t, config)
	s.Attach(node)
	return s, node
}

// call is a request to the handler. By default it comes from this machine.
type call struct {
	from, host string
	headers    map[string]string
	// body makes it a POST of JSON.
	body string
}

func (c call) to(s *Server, target string) *httptest.ResponseRecorder {
	r := httptest.NewRequest(http.MethodGet, target, strings.NewReader(c.body))
	r.RemoteAddr, r.Host = cmp.Or(c.from, "127.0.0.1:40000"), cmp.Or(c.host, "127.0.0.1:8645")
	if c.body != "" {
		r.Method = http.MethodPost
		r.Header.Set("Content-Type", "application/json")
	}
	for name, value := range c.headers {
		r.Header.Set(name, value)
	}
	w := httptest.NewRecorder()
	s.http.Handler.ServeHTTP(w, r)
	return w
}

func wantJSON(t *testing.T, w *httptest.ResponseRecorder, status int, want string) {
	t.Helper()
	decode := func(text string) (value any) {
		decoder := json.NewDecoder(strings.NewReader(text))
		decoder.UseNumber()
		if err := decoder.Decode(&value); err != nil {
			t.Fatalf("%v in %s", err, text)
		}
		return value
	}
	if w.Code != status || w.Header().Get("Content-Type") != "application/json" || !reflect.DeepEqual(decode(w.Body.String()), decode(want)) {
		t.Errorf("got %d %s\nwant %d %s", w.Code, w.Body, status, want)
	}
}

func wantText(t *testing.T, w *httptest.ResponseRecorder, status int, part string) {
	t.Helper()
	if w.Code != status || !strings.Contains(w.Body.String(), part) {
		t.Errorf("got %d %.300s\nwant %d with %q", w.Code, w.Body, status, part)
	}
}
