package client

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/stamp"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

// Publish sends a message over lightpush 3.0.0, or beta1 to a node without it,
// and returns it as it was sent, with its hash. An empty pubsub topic means the
// shard of the content topic. A message without a timestamp is sent with the
// present millisecond, since nwaku would add one and so change the hash. Calls in a
// row, and concurrent ones with equal messages, each wait for a millisecond of their own.
func (c *Conn) Publish(ctx context.Context, pubsubTopic string, message *messages.WakuMessage) (*messages.Entry, error) {
	return stamp.Send(ctx, message, func(message *messages.WakuMessage) (*messages.Entry, error) {
		return c.publish(ctx, pubsubTopic, message)
	})
}

func (c *Conn) publish(ctx context.Context, pubsubTopic string, message *messages.WakuMessage) (*messages.Entry, error) {
	if err := c.config.validate(pubsubTopic, message); err != nil {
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
		return nil, withSizeHint(err, message)
	}
	return messages.NewEntry(pubsubTopic, message, 0), nil
}

// withSizeHint speaks for a node that drops a large request without a word.
func withSizeHint(err error, message *messages.WakuMessage) error {
	_, refused := errors.AsType[*messages.Failure](err)
	if size := proto.Size(message); !refused && size > messages.MaxMessageSize {
		return fmt.Errorf("%w (the message has %d bytes, and most nodes take at most %d)", err, size, messages.MaxMessageSize)
	}
	return err
}

func (c *Conn) lightpush(ctx context.Context, pubsubTopic string, message *messages.WakuMessage) error {
	request := &wire.LightpushRequest{RequestId: newRequestID(), PubsubTopic: &pubsubTopic, Message: message}
	var reply wire.LightpushResponse
	if err := c.call(ctx, wire.LightpushID, request, &reply); err != nil {
		return err
	}
	if _, why, unstored := strings.Cut(reply.GetStatusDesc(), "but not stored: "); unstored {
		c.config.logger().Warn("the node took a message, but did not store it", "reason", fmt.Sprintf("%.80s", why))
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
