package httpapi

import (
	"context"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/wakurouter/wakurouter/messages"
)

const (
	// droppedHeader says how many messages were lost before those of a poll.
	droppedHeader = "Waku-Dropped"
	// nwakuCache is how many messages nwaku keeps for a first poll.
	nwakuCache = 50
)

// relayMessage is nwaku's RelayWakuMessage, which has a proof even when that is empty.
type relayMessage struct {
	storeMessage
	Proof []byte `json:"proof"`
}

func relayMessageOf(m *messages.WakuMessage) relayMessage {
	return relayMessage{storeMessageOf(m), orEmpty(m.GetRateLimitProof())}
}

func clusterOf(node Node) messages.Cluster {
	if clustered, is := node.(interface{ Cluster() messages.Cluster }); is {
		return clustered.Cluster()
	}
	return messages.Cluster{}
}

// topicInPath mends a topic whose slashes were not escaped, or were unescaped by a proxy, and which so lost its first.
func topicInPath(r *http.Request) string {
	topic := r.PathValue("topic")
	if !strings.HasPrefix(topic, "/") && strings.Contains(topic, "/") && !strings.Contains(strings.ToUpper(r.URL.EscapedPath()), "%2F") {
		return "/" + topic
	}
	return topic
}

// answerInText answers as nwaku's relay and first lightpush routes do, which call any fault of a request 400.
func answerInText(w http.ResponseWriter, err error) {
	if failure := messages.AsFailure(err); failure == nil {
		w.Header().Set("Content-Type", "text/plain")
		_, _ = w.Write([]byte("OK")) // it fails only when the client has gone
	} else {
		sayWhenToRetry(w, failure)
		http.Error(w, failure.Reason, plainStatusOf(failure))
	}
}

func plainStatusOf(failure *messages.Failure) int {
	if code := failure.GetCode(); code == messages.Code_CODE_TOO_LARGE || code == messages.Code_CODE_UNSUPPORTED_TOPIC {
		return http.StatusBadRequest
	}
	return statusOf(failure)
}

func (s *Server) relaySubscriptions(m *monitor, w http.ResponseWriter, r *http.Request) {
	topics, err := readJSON[[]string](m, w, r)
	var criteria []filterCriterion
	for _, topic := range topics {
		if criteria = append(criteria, filterCriterion{PubsubTopic: topic}); topic == "" {
			err = badRequest("pubsub topic is empty")
		}
	}
	if err == nil {
		for _, topic := range clusterOf(m.node).Topics() {
			if slices.Contains(topics, topic) {
				s.asked.Store(topic, true)
			}
		}
		err = change(s.relayed, m, r, criteria)
	}
	answerInText(w, err)
}

func (s *Server) autoSubscriptions(m *monitor, w http.ResponseWriter, r *http.Request) {
	topics, err := readJSON[[]string](m, w, r)
	var criteria []filterCriterion
	if err == nil {
		criteria, err = criteriaFor(m, "", topics)
	}
	if err == nil {
		err = change(s.sharded, m, r, criteria)
	}
	answerInText(w, err)
}

// criteriaFor puts each content topic under a pubsub topic or, without one, under its shard.
func criteriaFor(m *monitor, pubsubTopic string, contentTopics []string) (criteria []filterCriterion, err error) {
	for _, topic := range contentTopics {
		c := filterCriterion{pubsubTopic, topic}
		if topic == "" {
			return nil, badRequest("content topic is empty")
		} else if pubsubTopic == "" {
			if c.PubsubTopic, err = clusterOf(m.node).Autoshard(topic); err != nil {
				return nil, err
			}
		}
		criteria = append(criteria, c)
	}
	return criteria, nil
}

func among(criteria []filterCriterion) func(filterCriterion) bool {
	return func(c filterCriterion) bool { return slices.Contains(criteria, c) }
}

// change subscribes or, for a DELETE, unsubscribes.
func change(b *inbox, m *monitor, r *http.Request, criteria []filterCriterion) (err error) {
	if r.Method == http.MethodDelete {
		_, err = b.unsubscribe(among(criteria))
		return err
	}
	return b.subscribe(r.Context(), m.node.Service(), criteria)
}

func (s *Server) relayMessages(m *monitor, w http.ResponseWriter, r *http.Request) {
	err := s.subscribeUnasked(m, r)
	if err == nil {
		err = servePoll(s.relayed, w, r, relayMessageOf)
	}
	if err != nil {
		answerInText(w, err)
	}
}

// subscribeUnasked serves the clients that poll a shard without subscribing, since nwaku caches its own
// from its start. History stands in for that cache, so that a node which nobody polls keeps none.
func (s *Server) subscribeUnasked(m *monitor, r *http.Request) error {
	topic := topicInPath(r)
	if !slices.Contains(clusterOf(m.node).Topics(), topic) {
		return nil
	}
	s.firstPoll.Lock()
	defer s.firstPoll.Unlock()
	if _, asked := s.asked.Load(topic); asked {
		return nil
	}
	if err := s.relayed.subscribe(r.Context(), m.node.Service(), []filterCriterion{{PubsubTopic: topic}}); err != nil {
		return err
	}
	if len(m.status.get().GetShards()) > 0 {
		ctx, cancel := context.WithTimeout(r.Context(), nodeTimeout)
		defer cancel()
		page, err := m.node.Service().Query(ctx, &messages.Query{
			PubsubTopic: topic, Order: messages.Order_ORDER_RECEIVED_DIGEST, Start: m.started.UnixNano(), Limit: nwakuCache,
			Peer: clientName(r), Address: clientAddress(r).AsSlice(),
		})
		if err != nil && messages.AsFailure(err).Code != messages.Code_CODE_FORBIDDEN {
			return err
		}
		s.relayed.seed(topic, page.GetEntries())
	}
	s.asked.Store(topic, true)
	return nil
}

func (s *Server) autoMessages(_ *monitor, w http.ResponseWriter, r *http.Request) {
	if err := servePoll(s.sharded, w, r, relayMessageOf); err != nil {
		answerInText(w, err)
	}
}

// servePoll answers unless it fails.
func servePoll[Message any](b *inbox, w http.ResponseWriter, r *http.Request, convert func(*messages.WakuMessage) Message) error {
	bytes := messages.MaxPageBytes
	if r.Method == http.MethodHead {
		bytes = 0 // it would lose what it took
	}
	entries, dropped, err := b.poll(topicInPath(r), bytes)
	if err != nil {
		return err
	}
	if dropped > 0 {
		w.Header().Set(droppedHeader, strconv.Itoa(dropped))
	}
	polled := make([]Message, len(entries))
	for i, entry := range entries {
		polled[i] = convert(entry.Message)
	}
	if tryReply(w, http.StatusOK, polled) != nil && bytes > 0 {
		b.putBack(topicInPath(r), entries, dropped)
	}
	return nil
}

// relayPublish takes the pubsub topic from the path or, on the auto route, from the content topic.
func (s *Server) relayPublish(m *monitor, w http.ResponseWriter, r *http.Request) {
	given, err := readJSON[givenMessage](m, w, r)
	request := &messages.Publish{PubsubTopic: topicInPath(r)}
	if err == nil {
		request.Message, err = given.decode()
	}
	if err == nil {
		_, err = s.publish(m, r, request)
	}
	answerInText(w, err)
}
