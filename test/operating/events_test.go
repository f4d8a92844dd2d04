package operating

import (
	"bufio"
	"cmp"
	"encoding/json"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/test/internal/harness"
)

// events is a client of an event stream, which reads only when it is asked to.
type events struct {
	t     *testing.T
	body  io.Closer
	lines *bufio.Reader
	// id is the last that it has read.
	id string
}

// event has a message's payload, or the reason of any other kind.
type event struct{ kind, text string }

// listen returns once the node has subscribed it.
func listen(t *testing.T, url, lastID string) *events {
	t.Helper()
	req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)
	must(t, err)
	req.Header.Set("Last-Event-ID", lastID)
	response, err := http.DefaultClient.Do(req) //nolint:bodyclose // events.close does
	must(t, err)
	e := &events{t: t, body: response.Body, lines: bufio.NewReader(response.Body), id: lastID}
	t.Cleanup(e.close)
	if response.StatusCode != http.StatusOK || response.Header.Get("Content-Type") != "text/event-stream" {
		body, _ := io.ReadAll(response.Body)
		t.Fatalf("%s: got %s %s", url, response.Status, body)
	}
	if lastID == "" {
		if e.block(); e.id == "" {
			t.Fatal("a new stream began without an id")
		}
	}
	return e
}

func (e *events) close() { _ = e.body.Close() }

// block reads up to an empty line. What has no data is no event.
func (e *events) block() (got event, some bool) {
	e.t.Helper()
	defer time.AfterFunc(harness.Patience, e.close).Stop()
	for {
		line, err := e.lines.ReadString('\n')
		if err != nil {
			e.t.Fatalf("the stream has ended: %v", err)
		}
		switch field, value, _ := strings.Cut(strings.TrimSuffix(line, "\n"), ": "); field {
		case "":
			return got, some
		case "id":
			e.id = value
		case "event":
			got.kind = value
		case "data":
			var data struct {
				Reason  string
				Message struct{ Payload []byte }
			}
			must(e.t, json.Unmarshal([]byte(value), &data))
			got.kind, got.text, some = cmp.Or(got.kind, "message"), cmp.Or(data.Reason, string(data.Message.Payload)), true
		}
	}
}

func (e *events) next() event {
	e.t.Helper()
	for deadline := time.Now().Add(harness.Patience); time.Now().Before(deadline); {
		if got, some := e.block(); some {
			return got
		}
	}
	e.t.Fatal("gave up waiting for an event")
	panic("unreachable")
}

// want takes payloads, and events of other kinds as "kind:reason".
func (e *events) want(texts ...string) {
	e.t.Helper()
	for _, text := range texts {
		got := e.next()
		if strings.TrimPrefix(got.kind+":"+got.text, "message:") != text {
			e.t.Fatalf("got %s %.40q, want %.40q", got.kind, got.text, text)
		}
	}
}
