package client

import (
	"errors"
	"io"
	"strings"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

// pushDecoder returns the messages in one frame, and their pubsub topic.
type pushDecoder func(frame []byte) (string, []*messages.WakuMessage, error)

func (c *Conn) readPushes(stream io.Reader, limit int, decode pushDecoder) (err error) {
	defer func() {
		if _, unreadable := errors.AsType[*messages.Failure](err); unreadable {
			c.config.logger().Warn("lost a push, and any behind it on its stream", "error", err)
		}
	}()
	stream = tallied{stream, &c.session.bulk}
	for {
		frame, err := wire.ReadFrame(stream, limit)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		pubsubTopic, pushed, err := decode(frame)
		if err != nil {
			return err
		}
		for _, message := range pushed {
			c.deliver(pubsubTopic, message)
		}
		if c.config.OnePushPerStream {
			return nil
		}
	}
}

func (c *Conn) deliver(pubsubTopic string, message *messages.WakuMessage) {
	if c.config.OnMessage == nil {
		return
	}
	entry := messages.NewEntry(pubsubTopic, wire.Modernize(message), time.Now().UnixMicro()*1e3)
	c.delivering.Lock()
	defer c.delivering.Unlock()
	c.config.OnMessage(entry)
}

func decodePush(frame []byte) (string, []*messages.WakuMessage, error) {
	var push wire.FilterPush
	if err := wire.Decode(frame, &push); err != nil || push.GetMessage() == nil {
		return "", nil, err
	}
	return push.GetPubsubTopic(), []*messages.WakuMessage{push.GetMessage()}, nil
}

func decodeLegacyPush(frame []byte) (string, []*messages.WakuMessage, error) {
	var rpc wire.LegacyFilterRPC
	if err := wire.Decode(frame, &rpc); err != nil {
		return "", nil, err
	}
	_, pubsubTopic, _ := strings.Cut(rpc.GetRequestId(), ":")
	return pubsubTopic, rpc.GetPush().GetMessages(), nil
}

// legacySubscriptionID names the pubsub topic, because a beta1 push does not,
// and echoes the id. It is the same on a later connection of the same peer.
func (c *Conn) legacySubscriptionID(pubsubTopic string) string {
	self := c.self.String()
	return self[len(self)-12:] + ":" + pubsubTopic
}
