package httpapi

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil"
)

// pipeListener accepts in-memory connections, on which time can be virtual.
type pipeListener struct {
	net.Listener
	accepted chan net.Conn
	closing  sync.Once
}

func (l *pipeListener) Accept() (net.Conn, error) {
	if conn, open := <-l.accepted; open {
		return conn, nil
	}
	return nil, net.ErrClosed
}

func (l *pipeListener) Close() error {
	l.closing.Do(func() { close(l.accepted) })
	return nil
}

// send writes text on a new connection, and returns a function that reads
// until the server hangs up.
func (l *pipeListener) send(text string) (reply func() string) {
	client, server := net.Pipe()
	l.accepted <- server
	go io.WriteString(client, text) //nolint:errcheck // the server may hang up first
	return func() string {
		defer client.Close()
		all, _ := io.ReadAll(client)
		return string(all)
	}
}

func servePipes(t *testing.T) (*Server, *pipeListener) {
	t.Helper()
	listener := &pipeListener{accepted: make(chan net.Conn, 1)}
	s, err := Serve(listener, Config{Token: token})
	if err != nil {
		t.Fatal(err)
	}
	s.Attach(&fakeNode{registry: prometheus.NewRegistry()})
	t.Cleanup(func() { _ = s.Shutdown(context.Background()) })
	return s, listener
}

const (
	halfHeader = "GET /health HTTP/1.1\r\nHost: localhost\r\n"
	halfBody   = "POST /lightpush/v3/message HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer " + token +
		"\r\nContent-Type: application/json\r\nContent-Length: 100\r\n\r\n{"
)

func TestSlowAndOversizedRequestsAreCutOff(t *testing.T) {
	for name, test := range map[string]struct {
		request, reply string
		within         time.Duration
	}{
		"half a header": {halfHeader, "", headerTimeout},
		"half a body":   {halfBody, "HTTP/1.1 400", readTimeout},
		"left open":     {halfHeader + "\r\n", "HTTP/1.1 200", idleTimeout},
		"huge header":   {fmt.Sprintf("%sX: %0*d\r\n\r\n", halfHeader, 2*maxHeaderBytes, 0), "HTTP/1.1 431", 0},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				_, listener := servePipes(t)
				began := time.Now()
				reply := listener.send(test.request)()
				if took := time.Since(began); !strings.HasPrefix(reply, test.reply) || took > test.within+time.Second {
					t.Errorf("after %v: %q", took, reply)
				}
			})
		})
	}
}

func TestAConnectionBeyondTheLimitDisplacesOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, listener := servePipes(t)
		began, oldest := time.Now(), listener.send(halfHeader)
		time.Sleep(time.Millisecond)
		for range maxConnections {
			defer listener.send(halfHeader)()
		}
		reply := oldest()
		synctest.Wait()
		if took, displaced := time.Since(began), testutil.ToFloat64(s.crowd.displaced); reply != "" || took < grace || took > 2*grace || displaced != 1 {
			t.Errorf("after %v the oldest got %q, and %v count as displaced", took, reply, displaced)
		}
	})
}

// The bubble also fails if a goroutine outlives Shutdown.
func TestShutdownCutsOffAStuckRequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, listener := servePipes(t)
		reply := listener.send(halfBody)
		synctest.Wait()
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if err := s.Shutdown(ctx); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("got %v", err)
		}
		if got := reply(); got != "" {
			t.Errorf("the connection lived on: %q", got)
		}
	})
}
