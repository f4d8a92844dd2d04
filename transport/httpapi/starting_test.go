package httpapi

import (
	"context"
	"net"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
)

func TestARequestThatCameBeforeTheBansWereKnownIsNotServed(t *testing.T) {
	s, err := Serve(&pipeListener{accepted: make(chan net.Conn, 1)}, Config{Token: token})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = s.Shutdown(context.Background()) })
	attachOnTheWay := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.Attach(&fakeNode{registry: prometheus.NewRegistry()})
		s.withNode(func(*monitor, http.ResponseWriter, *http.Request) {}).ServeHTTP(w, r)
	})
	answer := httptest.NewRecorder()
	s.unlessBanned(attachOnTheWay).ServeHTTP(answer, httptest.NewRequest(http.MethodGet, "/status", nil))
	if answer.Code != http.StatusServiceUnavailable {
		t.Errorf("the request got %d, though no ban was looked up for it", answer.Code)
	}
}
