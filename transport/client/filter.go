package client

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

// Subscribe asks the node to push messages with these content topics to
// OnMessage. An empty pubsub topic means the shard of each content topic.
func (c *Conn) Subscribe(ctx context.Context, pubsubTopic string, contentTopics ...string) error {
	return c.changeFilter(ctx, wire.FilterRequest_SUBSCRIBE, pubsubTopic, contentTopics)
}

// Unsubscribe undoes a Subscribe with the same arguments, or part of one.
func (c *Conn) Unsubscribe(ctx context.Context, pubsubTopic string, contentTopics ...string) error {
	return c.changeFilter(ctx, wire.FilterRequest_UNSUBSCRIBE, pubsubTopic, contentTopics)
}

// Ping checks that the node answers, and renews the peer's subscriptions. It
// fails with CODE_NOT_FOUND if the node holds none. Filter beta1 has no such
// request, so there it checks only that the node answers.
func (c *Conn) Ping(ctx context.Context) error {
	if c.config.Filter != FilterBeta1 {
		err := c.filterRequest(ctx, &wire.FilterRequest{Type: wire.FilterRequest_PING.Enum()})
		if !errors.Is(err, errors.ErrUnsupported) {
			return err
		}
	}
	return c.echo(ctx)
}

func (c *Conn) changeFilter(ctx context.Context, change wire.FilterRequest_Type, pubsubTopic string, contentTopics []string) error {
	criteria, err := c.layout.criteria(pubsubTopic, contentTopics)
	if err != nil {
		return err
	}
	for _, one := range criteria {
		if err := c.changeCriterion(ctx, change, one); err != nil {
			return err
		}
	}
	return nil
}

func (c *Conn) changeCriterion(ctx context.Context, change wire.FilterRequest_Type, one criterion) error {
	chosen := c.config.Filter
	if chosen != FilterBeta1 {
		err := c.filterRequest(ctx, &wire.FilterRequest{Type: &change, PubsubTopic: &one.pubsubTopic, ContentTopics: one.contentTopics})
		if chosen == FilterV2 || !errors.Is(err, errors.ErrUnsupported) {
			return err
		}
	}
	err := c.legacyFilterRequest(ctx, change == wire.FilterRequest_SUBSCRIBE, one)
	if chosen == "" && errors.Is(err, errors.ErrUnsupported) {
		return unsupportedError("any filter protocol")
	}
	return err
}

func (c *Conn) filterRequest(ctx context.Context, request *wire.FilterRequest) error {
	request.RequestId = newRequestID()
	var reply wire.FilterResponse
	if err := c.call(ctx, wire.FilterSubscribeID, request, &reply); err != nil {
		return err
	}
	return statusError(reply.GetStatusCode(), reply.GetStatusDesc())
}

// legacyFilterRequest gets no reply. A node closes the stream once the request
// is in force, and resets it to refuse.
func (c *Conn) legacyFilterRequest(ctx context.Context, subscribe bool, one criterion) error {
	request := &wire.LegacyFilterRPC_Request{Subscribe: &subscribe, PubsubTopic: &one.pubsubTopic}
	for _, topic := range one.contentTopics { // most nodes read one topic from each filter
		request.ContentFilters = append(request.ContentFilters, &wire.LegacyFilterRPC_ContentFilter{ContentTopics: []string{topic}})
	}
	rpc := &wire.LegacyFilterRPC{RequestId: new(c.legacySubscriptionID(one.pubsubTopic)), Request: request}
	return c.withStream(ctx, wire.LegacyFilterID, func(stream network.MuxedStream) error {
		err := wire.WriteMessage(stream, rpc)
		if err == nil {
			_ = stream.CloseWrite()
			_, err = io.Copy(io.Discard, io.LimitReader(stream, maxReplyFrame))
		}
		if err != nil {
			return fmt.Errorf("the node refused the request for %q, and filter beta1 does not say why: %w", one.pubsubTopic, err)
		}
		return nil
	})
}

// echo is libp2p's ping.
func (c *Conn) echo(ctx context.Context) error {
	return c.withStream(ctx, pingID, func(stream network.MuxedStream) error {
		sent, received := make([]byte, pingSize), make([]byte, pingSize)
		_, _ = rand.Read(sent)
		if _, err := stream.Write(sent); err != nil {
			return err
		}
		if _, err := io.ReadFull(stream, received); err != nil {
			return err
		}
		if !bytes.Equal(sent, received) {
			return errors.New("the node answered a ping with other bytes")
		}
		return nil
	})
}
