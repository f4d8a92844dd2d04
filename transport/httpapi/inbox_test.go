package httpapi

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"slices"
	"testing"

	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/wakurouter/wakurouter/messages"
)

func (s *fakeService) Subscribe(context.Context, messages.Link, *messages.Subscribe) error {
	return nil
}

func (s *fakeService) Unsubscribe(context.Context, messages.Link, *messages.Unsubscribe) error {
	return nil
}

func TestAnInboxIsBoundedAndCountsWhatItDrops(t *testing.T) {
	s, node := attached(t, Config{})
	b := s.filtered
	if err := b.subscribe(t.Context(), node.Service(), []filterCriterion{{"p", "quiet"}, {"p", "busy"}, {"p", "large"}}); err != nil {
		t.Fatal(err)
	}
	push := func(topic string, count, size int) {
		payload := make([]byte, size)
		for i := range count {
			entry := &messages.Entry{Hash: make([]byte, messages.HashSize), Message: &messages.WakuMessage{ContentTopic: topic, Payload: payload, Timestamp: int64(i)}}
			if _, err := b.link.Push([]messages.Push{{Entry: entry}}); err != nil {
				t.Fatal(err)
			}
		}
	}
	dropped := func(reason string) int { return int(testutil.ToFloat64(b.dropped.WithLabelValues(reason))) }

	push("quiet", 1, 1)
	push("busy", maxWaiting+7, 1)
	if len(s.warnings()) != 0 {
		t.Error("a topic that nobody polls raises a warning")
	}
	w := call{}.to(s, "/filter/v2/messages/busy")
	wantText(t, w, 200, `[{"payload":"AA==","contentTopic":"busy","version":0,"timestamp":7,`)
	if w.Header().Get(droppedHeader) != "7" || dropped("topic_full") != 7 {
		t.Errorf("the header says %q, and the metric %d", w.Header().Get(droppedHeader), dropped("topic_full"))
	}

	wantText(t, call{}.to(s, "/filter/v2/messages/large"), 200, "[]")
	push("large", 40, 1<<20)
	if b.bytes > maxInboxBytes || len(s.warnings()) != 1 {
		t.Errorf("it holds %d bytes, with the warnings %v", b.bytes, s.warnings())
	}
	entries, lost, _ := b.poll("large", messages.MaxPageBytes)
	if len(entries) != 3 || lost != 9 || dropped("memory_full") != lost || entries[0].Message.Timestamp != int64(lost) {
		t.Errorf("polled %d after losing %d", len(entries), lost)
	}
	wantText(t, call{}.to(s, "/filter/v2/messages/quiet"), 200, `"quiet"`)

	b.link.Close(messages.CloseHistoryGap)
	if _, _, err := b.poll("large", 1); !errors.Is(err, errNotSubscribed) || b.bytes != 0 || dropped("cut_off") < 40-9-3 {
		t.Errorf("after it was cut off: %v, with %d bytes", err, b.bytes)
	}
}

func TestAPollWhoseReplyBreaksTakesNothing(t *testing.T) {
	s, node := attached(t, Config{})
	b := s.filtered
	if err := b.subscribe(t.Context(), node.Service(), []filterCriterion{{"p", "c"}}); err != nil {
		t.Fatal(err)
	}
	var sent []*messages.Entry
	push := func(count int) {
		for range count {
			sent = append(sent, &messages.Entry{Hash: make([]byte, messages.HashSize), Message: &messages.WakuMessage{ContentTopic: "c"}})
			if _, err := b.link.Push([]messages.Push{{Entry: sent[len(sent)-1]}}); err != nil {
				t.Fatal(err)
			}
		}
	}
	push(maxWaiting + 2)
	r := httptest.NewRequest(http.MethodGet, "http://localhost/filter/v2/messages/c", nil)
	r.RemoteAddr = "127.0.0.1:1"
	s.http.Handler.ServeHTTP(brokenReply{httptest.NewRecorder(), func() { push(3) }}, r)
	if entries, lost, _ := b.poll("c", maxInboxBytes); lost != 5 || !slices.Equal(entries, sent[5:]) || b.bytes != 0 {
		t.Errorf("of %d it gave %d, told of %d lost, and holds %d bytes", len(sent), len(entries), lost, b.bytes)
	}
}
