package transport

import (
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

func (s *Server) answerLightpush(x *exchange) ([]byte, error) {
	request := &wire.LightpushRequest{}
	var published *messages.Published
	if x.outcome = x.admit(request); x.outcome == nil {
		published, x.outcome = s.lightpush(x, request.GetPubsubTopic(), request.GetMessage())
	}
	code, description := x.publishStatus(published)
	response := &wire.LightpushResponse{RequestId: x.echo(request.RequestId), StatusCode: &code, StatusDesc: &description}
	if published != nil {
		// A lone node counts itself, since nwaku's client takes zero for a failure.
		response.RelayPeerCount = new(max(published.RelayPeers, 1))
	}
	return proto.Marshal(response)
}

func (s *Server) answerLegacyLightpush(x *exchange) ([]byte, error) {
	rpc := &wire.LegacyLightpushRPC{}
	var published *messages.Published
	if x.outcome = x.admit(rpc); x.outcome == nil {
		published, x.outcome = s.lightpush(x, rpc.GetRequest().GetPubsubTopic(), rpc.GetRequest().GetMessage())
	}
	_, info := x.publishStatus(published)
	return proto.Marshal(&wire.LegacyLightpushRPC{
		RequestId: x.echo(rpc.RequestId),
		Response:  &wire.LegacyLightpushRPC_Response{IsSuccess: new(x.outcome == nil), Info: &info},
	})
}

func (s *Server) lightpush(x *exchange, pubsubTopic string, message *messages.WakuMessage) (*messages.Published, error) {
	modern := wire.Modernize(message)
	if modern != message {
		s.metrics.cleaned.Inc()
	}
	s.judgeTopics(x.conn, pubsubTopic, modern.GetContentTopic())
	return PublishAndWait(x.conn.ctx, s.node.Service, &messages.Publish{
		PubsubTopic: pubsubTopic, Message: modern, Origin: messages.Origin_ORIGIN_LIGHTPUSH, Peer: x.peer(),
		Address: x.conn.address.AsSlice(), Exempt: s.isGiven(x.conn.RemotePeer()) || s.config.NoRateLimit,
	})
}

// publishStatus tells a sender whose clock has cost its message a place in history,
// or whose message none of the node's relay peers can take now.
func (x *exchange) publishStatus(published *messages.Published) (uint32, string) {
	code, description := x.status()
	if why := published.GetNotStored(); why == "future_timestamp" || why == "past_retention" {
		description += ", but not stored: " + why
	}
	if published != nil && published.RelayPeers == 0 && x.server.relay.HasPeers(published.PubsubTopic) {
		description += ", but not relayed: the relay peers are away, or cannot take this message"
	}
	return code, description
}
