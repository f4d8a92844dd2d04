package client

import (
	"context"
	"errors"
	"fmt"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

// Publish sends a message over lightpush 3.0.0, or beta1 to a node without it,
// and returns it as it was sent, with its hash. An empty pubsub topic means the
// shard of the content topic. A message without a timestamp is sent with the
// present time, since nwaku would add one and so change the hash.
func (c *Conn) Publish(ctx context.Context, pubsubTopic string, message *messages.WakuMessage) (*messages.Entry, error) {
	message = stamped(message)
	if err := message.Validate(pubsubTopic); err != nil {
		return nil, err
	}
	pubsubTopic, err := c.layout.pubsubTopic(pubsubTopic, message.GetContentTopic())
	if err != nil {
		return nil, err
	}
	if err = c.lightpush(ctx, pubsubTopic, message); errors.Is(err, errors.ErrUnsupported) {
		err = c.legacyLightpush(ctx, pubsubTopic, message)
	}
	if err != nil {
		return nil, err
	}
	return messages.NewEntry(pubsubTopic, message, 0), nil
}

func stamped(message *messages.WakuMessage) *messages.WakuMessage {
	if message == nil || message.GetTimestamp() != 0 {
		return message
	}
	message = proto.CloneOf(message)
	message.Timestamp = time.Now().UnixNano()
	return message
}

func (c *Conn) lightpush(ctx context.Context, pubsubTopic string, message *messages.WakuMessage) error {
	request := &wire.LightpushRequest{RequestId: newRequestID(), PubsubTopic: &pubsubTopic, Message: message}
	var reply wire.LightpushResponse
	if err := c.call(ctx, wire.LightpushID, request, &reply); err != nil {
		return err
	}
	return statusError(reply.GetStatusCode(), reply.GetStatusDesc())
}

func (c *Conn) legacyLightpush(ctx context.Context, pubsubTopic string, message *messages.WakuMessage) error {
	request := &wire.LegacyLightpushRPC{
		RequestId: newRequestID(),
		Request:   &wire.LegacyLightpushRPC_Request{PubsubTopic: &pubsubTopic, Message: message},
	}
	var reply wire.LegacyLightpushRPC
	if err := c.call(ctx, wire.LegacyLightpushID, request, &reply); err != nil {
		return err
	}
	if !reply.GetResponse().GetIsSuccess() {
		return &messages.Failure{Reason: fmt.Sprintf("the node refused the message: %.300q", reply.GetResponse().GetInfo())}
	}
	return nil
}
