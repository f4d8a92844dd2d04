package operating

import (
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport/httpapi"
)

const (
	chat     = "/app/1/chat/text"
	chatLive = "/live/v1/messages?contentTopics=" + chat
)

// mounted is an embedded node, whose API is under a prefix in a server of the test's.
type mounted struct {
	*supervisor.Node
	t       *testing.T
	url     string
	handler *httpapi.Handler
	metrics *prometheus.Registry
}

func mount(t *testing.T, config supervisor.Config, api httpapi.Config) *mounted {
	t.Helper()
	m := &mounted{Node: harness.Embed(t, config), t: t, metrics: prometheus.NewRegistry()}
	api.Registerer, api.NoRateLimit = m.metrics, true
	var err error
	m.handler, err = httpapi.NewHandler(m.Node, api)
	must(t, err)
	mux := http.NewServeMux()
	mux.Handle("/waku/", http.StripPrefix("/waku/", m.handler))
	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)
	t.Cleanup(m.handler.Close)
	m.url = server.URL + "/waku"
	return m
}

func aged(contentTopic, payload string, age time.Duration) *messages.WakuMessage {
	return &messages.WakuMessage{ContentTopic: contentTopic, Payload: []byte(payload), Timestamp: time.Now().Add(-age).UnixNano()}
}

func (m *mounted) send(all ...*messages.WakuMessage) {
	m.t.Helper()
	for _, message := range all {
		_, err := m.Publish(m.t.Context(), shard0, message)
		must(m.t, err)
	}
}

func (m *mounted) say(payloads ...string) {
	m.t.Helper()
	for _, payload := range payloads {
		m.send(aged(chat, payload, 0))
	}
}
