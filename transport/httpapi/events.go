package httpapi

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/limit"
)

const eventStreamType = "text/event-stream"

// eventWriter writes Server-Sent Events, a batch at a time.
type eventWriter struct {
	w       http.ResponseWriter
	waiting bytes.Buffer
}

// messageEvent is the data of a message. Its timestamp is a string, since JavaScript's
// numbers cannot hold nanoseconds.
type messageEvent struct {
	MessageHash string `json:"messageHash"`
	PubsubTopic string `json:"pubsubTopic"`
	Message     struct {
		storeMessage
		Timestamp int64 `json:"timestamp,string"`
	} `json:"message"`
}

// notice is the data of every other event.
type notice struct {
	Reason string `json:"reason"`
	Text   string `json:"text"`
}

// beginEvents asks the client to come back a second after the stream ends.
func beginEvents(w http.ResponseWriter) *eventWriter {
	w.Header().Set("Content-Type", eventStreamType)
	w.Header().Set("Cache-Control", "no-store, no-transform")
	w.Header().Set("X-Accel-Buffering", "no") // or nginx holds events back
	e := &eventWriter{w: w}
	e.waiting.WriteString("retry: 1000\n")
	return e
}

// mark moves the client's place, without an event.
func (e *eventWriter) mark(at place) { fmt.Fprintf(&e.waiting, "id: %s\n\n", at) }

func (e *eventWriter) message(entry *messages.Entry, at place) {
	event := messageEvent{MessageHash: hashText(entry.Hash), PubsubTopic: entry.PubsubTopic}
	event.Message.storeMessage, event.Message.Timestamp = storeMessageOf(entry.Message), entry.Message.Timestamp
	data, _ := json.Marshal(event) // text and numbers always encode
	fmt.Fprintf(&e.waiting, "id: %s\ndata: %s\n\n", at, escapeInvisible(data))
}

func (e *eventWriter) notice(event string, n notice) {
	data, _ := json.Marshal(n) // text always encodes
	fmt.Fprintf(&e.waiting, "event: %s\ndata: %s\n\n", event, escapeInvisible(data))
}

// flush sets its own deadlines, since an embedding program's server may bound a whole reply.
func (e *eventWriter) flush() error {
	control := http.NewResponseController(e.w)
	_, err := limit.WriteSteps(e.w, e.waiting.Bytes(), func() { _ = control.SetWriteDeadline(time.Now().Add(writeTimeout)) })
	if err == nil {
		err = control.Flush()
	}
	_ = control.SetWriteDeadline(time.Time{}) // under HTTP/2 it would end an idle stream
	e.waiting = bytes.Buffer{}
	return err
}

// retryStream turns a browser's EventSource away for now, and reports whether the request is from one.
// Any status but 200 would make it give up for good.
func retryStream(w http.ResponseWriter, r *http.Request, reason string) bool {
	if r.URL.Path != livePath || !strings.Contains(r.Header.Get("Accept"), eventStreamType) {
		return false
	}
	events := beginEvents(w)
	events.notice("end", notice{"unavailable", reason})
	_ = events.flush() // it fails only when the client has gone
	return true
}
