package transport

import (
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

// answerFilter serves filter-subscribe, in which a peer has one subscription.
func (s *Server) answerFilter(x *exchange) ([]byte, error) {
	request := &wire.FilterRequest{}
	if x.outcome = x.admit(request); x.outcome == nil {
		x.outcome = s.filter(x, request)
		s.judgeTopics(x.conn, request.GetPubsubTopic(), request.GetContentTopics()...)
	}
	code, description := x.status()
	if code == uint32(messages.Code_CODE_UNSUPPORTED_TOPIC) || code == uint32(messages.Code_CODE_TOO_LARGE) {
		code = uint32(messages.Code_CODE_BAD_REQUEST) // filter has no code of its own for these
	}
	return proto.Marshal(&wire.FilterResponse{RequestId: x.echo(request.RequestId), StatusCode: &code, StatusDesc: &description})
}

func (s *Server) filter(x *exchange, request *wire.FilterRequest) error {
	const dialect = messages.Dialect_DIALECT_FILTER
	c, service, pubsubTopic, contentTopics := x.conn, s.node.Service, request.GetPubsubTopic(), request.GetContentTopics()
	switch kind := request.GetType(); {
	case kind == wire.FilterRequest_PING:
		return service.Ping(c.ctx, c.link)
	case kind == wire.FilterRequest_UNSUBSCRIBE_ALL:
		return service.Unsubscribe(c.ctx, c.link, &messages.Unsubscribe{Dialect: dialect})
	case kind != wire.FilterRequest_SUBSCRIBE && kind != wire.FilterRequest_UNSUBSCRIBE:
		return messages.Failf(messages.Code_CODE_BAD_REQUEST, "request type %d is unknown", kind)
	case pubsubTopic == "":
		return messages.Failf(messages.Code_CODE_BAD_REQUEST, "pubsub topic is empty")
	case len(contentTopics) == 0:
		return messages.Failf(messages.Code_CODE_BAD_REQUEST, "no content topic given")
	case kind == wire.FilterRequest_SUBSCRIBE:
		x.afterReply = c.link.Hold() // clients drop a push that overtakes the reply
		return service.Subscribe(c.ctx, c.link, &messages.Subscribe{Dialect: dialect, PubsubTopic: pubsubTopic, ContentTopics: contentTopics})
	default:
		return service.Unsubscribe(c.ctx, c.link, &messages.Unsubscribe{Dialect: dialect, PubsubTopic: pubsubTopic, ContentTopics: contentTopics})
	}
}

// answerLegacyFilter serves filter beta1, in which each request id names a
// subscription. It has no reply: the stream is closed, or reset for an error.
func (s *Server) answerLegacyFilter(x *exchange) ([]byte, error) {
	const dialect = messages.Dialect_DIALECT_LEGACY_FILTER
	rpc := &wire.LegacyFilterRPC{}
	if err := x.admit(rpc); err != nil {
		return nil, err
	}
	request, c := rpc.GetRequest(), x.conn
	if request == nil {
		return nil, messages.Failf(messages.Code_CODE_BAD_REQUEST, "no request given")
	}
	var contentTopics []string
	for _, filter := range request.GetContentFilters() {
		contentTopics = append(contentTopics, filter.GetContentTopics()...)
	}
	if len(contentTopics) == 0 {
		return nil, nil // allowed, and matches nothing
	}

	if request.GetSubscribe() {
		x.afterReply = c.link.Hold()
		return nil, s.node.Service.Subscribe(c.ctx, c.link, &messages.Subscribe{
			Dialect: dialect, Id: rpc.GetRequestId(), PubsubTopic: request.GetPubsubTopic(), ContentTopics: contentTopics,
		})
	}
	err := s.node.Service.Unsubscribe(c.ctx, c.link, &messages.Unsubscribe{
		Dialect: dialect, Id: rpc.GetRequestId(), PubsubTopic: request.GetPubsubTopic(), ContentTopics: contentTopics,
	})
	if messages.AsFailure(err).GetCode() == messages.Code_CODE_NOT_FOUND {
		return nil, nil // the peer has what it asked for
	}
	return nil, err
}
