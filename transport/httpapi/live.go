package httpapi

import (
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/wakurouter/wakurouter/messages"
)

const livePath = "/live/v1/messages"

// DefaultMaxStreams is the number of event streams that may be open, unless another is set.
const DefaultMaxStreams = 1000

// liveRequest is what a stream's URL asks for.
type liveRequest struct {
	pubsubTopic string
	// contentTopics are sorted, with no repeats.
	contentTopics    []string
	lastEventID, key string
}

func parseLive(rawQuery string) (request liveRequest, _ error) {
	err := eachParameter(rawQuery, func(name, value string) error {
		switch name {
		case "pubsubTopic":
			request.pubsubTopic = unescapeAgain(value)
		case "contentTopics":
			request.contentTopics = append(request.contentTopics, strings.Split(unescapeAgain(value), ",")...)
		case "lastEventId":
			request.lastEventID = value
		case "key":
			request.key = value
		default: // a misspelt filter must not bring every message
			return errors.New("unknown parameter: there are pubsubTopic, contentTopics, lastEventId and key")
		}
		return nil
	})
	request.contentTopics = slices.Compact(slices.Sorted(slices.Values(request.contentTopics)))
	return request, cmp.Or(err, request.query().Validate())
}

func (l liveRequest) query() *messages.Query {
	return &messages.Query{PubsubTopic: l.pubsubTopic, ContentTopics: l.contentTopics}
}

// keyUnder returns the key that opens this stream and no other. A page can be given that, where
// EventSource cannot send the token, and where the token would give its visitors every route.
func (l liveRequest) keyUnder(token string) string {
	mac := hmac.New(sha256.New, []byte(token))
	fmt.Fprintf(mac, "live 1 %q %q", l.pubsubTopic, l.contentTopics)
	return hex.EncodeToString(mac.Sum(nil)[:16])
}

func (s *Server) hasStreamKey(r *http.Request) bool {
	token := s.currentToken()
	if r.URL.Path != livePath || token == "" {
		return false
	}
	request, err := parseLive(r.URL.RawQuery)
	return err == nil && hmac.Equal([]byte(request.key), []byte(request.keyUnder(token)))
}

// streamKey answers with the query of a stream's URL, so that nobody has to put that together.
func (s *Server) streamKey(w http.ResponseWriter, r *http.Request) {
	request, err := parseLive(r.URL.RawQuery)
	for _, name := range []string{"pubsubTopic", "contentTopics"} {
		if slices.Contains(r.URL.Query()[name], "") {
			err = badRequest("%s is empty: leave it out if the key is to read every topic", name)
		}
	}
	token := s.currentToken()
	if err == nil && token == "" {
		err = badRequest("the node has no HTTP token, so a stream needs no key")
	}
	if err != nil {
		refuse(w, err)
		return
	}
	key := request.keyUnder(token)
	query := url.Values{"key": {key}, "contentTopics": request.contentTopics}
	if request.pubsubTopic != "" {
		query.Set("pubsubTopic", request.pubsubTopic)
	}
	reply(w, http.StatusOK, struct {
		Key   string `json:"key"`
		Query string `json:"query"`
	}{key, query.Encode()})
}

func (s *Server) live(m *monitor, w http.ResponseWriter, r *http.Request) {
	err := s.serveStream(m, w, r)
	if failure := messages.AsFailure(err); failure != nil {
		if passes := failure.Code == messages.Code_CODE_TOO_MANY_REQUESTS || failure.Code >= messages.Code_CODE_INTERNAL; !passes || !retryStream(w, r, failure.Reason) {
			refuse(w, failure)
		}
	}
}

// serveStream fails only before it has answered.
func (s *Server) serveStream(m *monitor, w http.ResponseWriter, r *http.Request) error {
	request, err := parseLive(r.URL.RawQuery)
	if err != nil {
		return err
	}
	var resumed *place
	// The header outranks the URL, which EventSource sends unchanged each time.
	if id := cmp.Or(r.Header.Get("Last-Event-ID"), request.lastEventID); id != "" {
		at, err := parsePlace(id)
		if err != nil {
			return err
		}
		resumed = &at
	}
	node, keepsPlaces := m.node.Service().(placeKeeper)
	if !keepsPlaces {
		return messages.Failf(messages.Code_CODE_NOT_FOUND, "this node has no event streams")
	}
	leave, err := s.seatStream(r)
	if err != nil {
		return err
	}
	defer leave()

	stream := newStream(node, request, r, s.counts)
	defer stream.link.end()
	token := s.currentToken()
	stream.isRevoked = func() bool { return s.currentToken() != token }
	if err := stream.open(r.Context(), resumed); err != nil {
		return err
	}
	stream.events = beginEvents(w)
	if r.Method != http.MethodHead {
		guestOf(r).leave() // streams have a limit of their own, and are not displaced for being idle
		defer context.AfterFunc(s.closing, func() { stream.link.Close(messages.CloseShutdown) })()
		if r.ProtoMajor == 1 {
			w.Header().Set("Connection", "close") // or the connection would outlast both limits
		}
		stream.run(r.Context())
	}
	return nil
}

func (s *Server) seatStream(r *http.Request) (leave func(), err error) {
	most, address := int64(s.config.MaxStreams), clientAddress(r)
	share := max(most/4, 1)
	if s.config.NoRateLimit {
		share = most
	}
	if !s.streamsHeld.Take(address, 1, share) {
		s.counts.refusedStreams.WithLabelValues("address_full").Inc()
		return nil, messages.Failf(messages.Code_CODE_TOO_MANY_REQUESTS, "%d event streams are open from this address already", share)
	}
	leave = func() {
		s.streams.Add(-1)
		s.streamsHeld.Release(address, 1)
	}
	if s.streams.Add(1) > most {
		leave()
		s.counts.refusedStreams.WithLabelValues("node_full").Inc()
		return nil, messages.Failf(messages.Code_CODE_UNAVAILABLE, "%d event streams are open already, which is http-max-streams", most)
	}
	return leave, nil
}
