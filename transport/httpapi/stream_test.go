package httpapi

import (
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/wakurouter/wakurouter/messages"
)

// twoLanes has the content topic "a" in one lane, and all others in the second.
type twoLanes struct {
	fakeService
	now int64
}

func (n *twoLanes) Progress(string) messages.Progress {
	return messages.Progress{Epoch: 1, Through: n.now, Lanes: 2, HasHistory: true}
}

func (n *twoLanes) Lane(contentTopic string) int { return min(strings.Compare(contentTopic, "a"), 1) }

func (n *twoLanes) Settle(context.Context) (int64, error) { return n.now, nil }

func (*twoLanes) Lacking(context.Context, []string) (int64, error) { return 0, nil }

// A real node's fan-outs seldom overtake one another just as a link breaks.
func TestAStreamResumesWithAMessageThatWasOvertaken(t *testing.T) {
	node := &twoLanes{now: 100}
	open := func(resumed *place) (*stream, *httptest.ResponseRecorder) {
		s, w := newStream(node, liveRequest{}, httptest.NewRequest(http.MethodGet, livePath, nil), newCounts(nil)), httptest.NewRecorder()
		s.events, s.isRevoked = beginEvents(w), func() bool { return false }
		if err := s.open(t.Context(), resumed); err != nil {
			t.Fatal(err)
		}
		return s, w
	}
	entry := func(contentTopic string, receivedAt int64) *messages.Entry {
		return &messages.Entry{Hash: make([]byte, messages.HashSize), ReceivedAt: receivedAt, Message: &messages.WakuMessage{ContentTopic: contentTopic}}
	}
	overtaken, sent := entry("a", 101), entry("b", 102)

	first, _ := open(nil)
	first.send([]*messages.Entry{sent})
	id, err := parsePlace(first.place.String())
	if err != nil {
		t.Fatal(err)
	}
	node.now, node.page = 200, &messages.Page{Entries: []*messages.Entry{overtaken, sent}}
	second, w := open(&id)
	if err := second.replay(t.Context()); err != nil {
		t.Fatal(err)
	}
	if got := w.Body.String(); strings.Count(got, "data: ") != 1 || !strings.Contains(got, `"contentTopic":"a"`) || node.query.GetStart() > overtaken.ReceivedAt {
		t.Errorf("asked for %v, and sent:\n%s", node.query, got)
	}
}

// brokenReply calls a function at the first write, which fails.
type brokenReply struct {
	http.ResponseWriter
	atWrite func()
}

func (w brokenReply) Write([]byte) (int, error) {
	w.atWrite()
	return 0, io.ErrClosedPipe
}

// Streams take no place among the large transfers, and whoever has a key may open hundreds.
func TestAReplayHoldsLittleForAClientThatDoesNotRead(t *testing.T) {
	node := &twoLanes{now: 200}
	node.page = &messages.Page{}
	for i := range int64(20) {
		message := &messages.WakuMessage{ContentTopic: "a", Payload: make([]byte, 140<<10)}
		node.page.Entries = append(node.page.Entries, &messages.Entry{Hash: make([]byte, messages.HashSize), ReceivedAt: 101 + i, Message: message})
	}
	s, held := newStream(node, liveRequest{}, httptest.NewRequest(http.MethodGet, livePath, nil), newCounts(nil)), 0
	s.events = beginEvents(brokenReply{httptest.NewRecorder(), func() { held = s.events.waiting.Len() }})
	s.isRevoked = func() bool { return false }
	if err := s.open(t.Context(), &place{epoch: 1, lanes: []int64{100, 100}}); err != nil {
		t.Fatal(err)
	}
	if err := s.replay(t.Context()); err == nil || held < 140<<10 || held > 256<<10 {
		t.Errorf("it held %d bytes, and ended with %v", held, err)
	}
}
