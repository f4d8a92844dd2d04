package httpapi

import (
	"cmp"
	"errors"
	"net/http"
	"strings"

	"github.com/wakurouter/wakurouter/messages"
)

// These routes drive nwaku's filter client, which needs another node to serve it. Here the node serves itself.

type filterRequest struct {
	RequestID      string   `json:"requestId"`
	PubsubTopic    string   `json:"pubsubTopic"`
	ContentFilters []string `json:"contentFilters"`
}

type filterReply struct {
	RequestID  string `json:"requestId"`
	StatusDesc string `json:"statusDesc"`
}

var errNoFilter = messages.Failf(messages.Code_CODE_NOT_FOUND, "peer has no subscriptions")

func answerFilter(w http.ResponseWriter, requestID string, err error) {
	status, answer := http.StatusOK, filterReply{cmp.Or(requestID, "unknown"), "OK"}
	if failure := messages.AsFailure(err); failure != nil {
		sayWhenToRetry(w, failure)
		// nwaku begins with the status in words, such as NOT_FOUND.
		status = plainStatusOf(failure)
		answer.StatusDesc = strings.ToUpper(strings.ReplaceAll(http.StatusText(status), " ", "_")) + ": " + failure.Reason
	}
	reply(w, status, answer)
}

func (s *Server) filterSubscriptions(m *monitor, w http.ResponseWriter, r *http.Request) {
	request, err := readJSON[filterRequest](m, w, r)
	if err == nil && len(request.ContentFilters) == 0 {
		err = badRequest("contentFilters must name a content topic")
	}
	var criteria []filterCriterion
	if err == nil {
		criteria, err = criteriaFor(m, request.PubsubTopic, request.ContentFilters)
	}
	switch {
	case err != nil:
	case r.Method == http.MethodDelete:
		err = s.dropFilters(among(criteria))
	default:
		err = s.filtered.subscribe(r.Context(), m.node.Service(), criteria)
	}
	answerFilter(w, request.RequestID, err)
}

func (s *Server) filterUnsubscribeAll(m *monitor, w http.ResponseWriter, r *http.Request) {
	request, err := readJSON[filterRequest](m, w, r)
	if err == nil {
		err = s.dropFilters(func(filterCriterion) bool { return true })
	}
	answerFilter(w, request.RequestID, err)
}

func (s *Server) dropFilters(matches func(filterCriterion) bool) error {
	some, err := s.filtered.unsubscribe(matches)
	if err == nil && !some {
		return errNoFilter
	}
	return err
}

func (s *Server) filterPing(_ *monitor, w http.ResponseWriter, r *http.Request) {
	var err error
	if s.filtered.isEmpty() {
		err = errNoFilter
	}
	answerFilter(w, r.PathValue("requestId"), err)
}

func (s *Server) filterMessages(_ *monitor, w http.ResponseWriter, r *http.Request) {
	if err := servePoll(s.filtered, w, r, withoutProof); errors.Is(err, errNotSubscribed) {
		refuse(w, badRequest("Not subscribed to topic: %.200q", topicInPath(r)))
	}
}
