package httpapi

import (
	"context"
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
