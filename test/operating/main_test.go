// Package operating tests the built program as an operator meets it.
package operating

import (
	"cmp"
	"encoding/json"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/wakurouter/wakurouter/test/internal/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

const (
	freePort = "/ip4/127.0.0.1/tcp/0"
	token    = "0123456789abcdef"
	shard0   = "/waku/2/rs/0/0"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func writeFile(t *testing.T, name, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	must(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// request is a GET or, with a body, a POST of JSON, unless it names a method.
type request struct {
	method, url, body, token string
	client                   *http.Client
}

func (r request) do(t *testing.T) (status int, body string) {
	t.Helper()
	method := http.MethodGet
	if r.body != "" {
		method = http.MethodPost
	}
	req, err := http.NewRequestWithContext(t.Context(), cmp.Or(r.method, method), r.url, strings.NewReader(r.body))
	must(t, err)
	req.Header.Set("Content-Type", "application/json")
	if r.token != "" {
		req.Header.Set("Authorization", "Bearer "+r.token)
	}
	response, err := cmp.Or(r.client, http.DefaultClient).Do(req)
	must(t, err)
	defer response.Body.Close()
	all, err := io.ReadAll(response.Body)
	must(t, err)
	return response.StatusCode, string(all)
}

// want returns the body, which must come with the status and hold each part.
func (r request) want(t *testing.T, status int, parts ...string) string {
	t.Helper()
	got, body := r.do(t)
	if got != status {
		t.Fatalf("%s: got %d %.500s, want %d", r.url, got, body, status)
	}
	wantIn(t, body, parts...)
	return body
}

func wantIn(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("no %q in:\n%.3000s", part, text)
		}
	}
}

// awaitLog waits for each part, since the log's pipe can lag behind the one that says ready.
func awaitLog(t *testing.T, node interface{ Stderr() string }, parts ...string) {
	t.Helper()
	for _, part := range parts {
		harness.Eventually(t, part+" in the log", func() bool { return strings.Contains(node.Stderr(), part) })
	}
}

func decode[Value any](t *testing.T, text string) (value Value) {
	t.Helper()
	must(t, json.Unmarshal([]byte(text), &value))
	return value
}

func subscribe(t *testing.T, p *harness.Peer, contentTopic string) {
	t.Helper()
	reply := p.Ask(t, harness.FilterSubscribe, harness.Fields{}.Text(1, "id").Uint(2, 1).Text(10, shard0).Text(11, contentTopic))
	if status := reply.GetUint(t, 10); status != http.StatusOK {
		t.Fatalf("subscribe: status %d", status)
	}
}

func publish(t *testing.T, node *harness.Served, contentTopic, payload string) {
	t.Helper()
	type message struct {
		Payload      []byte `json:"payload"`
		ContentTopic string `json:"contentTopic"`
	}
	body, err := json.Marshal(struct {
		PubsubTopic string  `json:"pubsubTopic"`
		Message     message `json:"message"`
	}{shard0, message{[]byte(payload), contentTopic}})
	must(t, err)
	request{url: node.HTTP + "/lightpush/v3/message", body: string(body)}.want(t, 200, `"relayPeerCount":0`)
}
