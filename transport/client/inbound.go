package client

import (
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	identifypb "github.com/libp2p/go-libp2p/p2p/protocol/identify/pb"
	"github.com/multiformats/go-multistream"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/push"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

const (
	identifyID = "/ipfs/id/1.0.0"
	pingID     = "/ipfs/ping/1.0.0"
	pingSize   = 32

	// maxInboundStreams bounds the streams served at once. The rest wait in the muxer.
	maxInboundStreams = 256
	// maxPushFrame holds the largest message that any node may carry, with its pubsub topic.
	maxPushFrame = messages.LargestMessageSize + wire.MessageOverhead
)

// acceptStreams serves the streams that the node opens, until the connection ends.
func (c *Conn) acceptStreams(key crypto.PubKey) {
	protocols := multistream.NewMultistreamMuxer[string]()
	for _, id := range []string{wire.FilterPushID, wire.LegacyFilterID, wire.MetadataID, identifyID, pingID} {
		protocols.AddHandler(id, nil)
	}
	slots := make(chan struct{}, maxInboundStreams)
	for {
		stream, err := c.session.muxed.AcceptStream()
		if err != nil {
			c.drop(whyLost(err))
			return
		}
		slots <- struct{}{}
		c.running.Go(func() {
			defer func() { <-slots }()
			if err := c.serve(stream, protocols, key); err != nil {
				_ = stream.Reset()
			} else {
				_ = stream.Close()
			}
		})
	}
}

func (c *Conn) serve(stream network.MuxedStream, protocols *multistream.MultistreamMuxer[string], key crypto.PubKey) error {
	_ = stream.SetDeadline(time.Now().Add(c.config.timeout()))
	id, _, err := protocols.Negotiate(stream)
	if err != nil {
		return err
	}
	switch id {
	case identifyID:
		return c.answerIdentify(stream, protocols.Protocols(), key)
	case wire.MetadataID:
		return answerMetadata(stream)
	}
	_ = stream.SetDeadline(time.Time{}) // the rest may stay open and silent
	switch id {
	case wire.FilterPushID:
		return c.readPushes(stream, maxPushFrame, decodePush)
	case wire.LegacyFilterID:
		return c.readPushes(stream, wire.MaxPageFrame, decodeLegacyPush)
	}
	_, err = io.CopyBuffer(stream, stream, make([]byte, pingSize))
	return err
}

// answerIdentify names no address, since one would give away a peer behind a proxy.
func (c *Conn) answerIdentify(stream io.Writer, protocols []string, key crypto.PubKey) error {
	encodedKey, err := crypto.MarshalPublicKey(key)
	if err != nil {
		return err
	}
	return wire.WriteMessage(stream, &identifypb.Identify{
		ProtocolVersion: new("ipfs/0.1.0"),
		AgentVersion:    new(c.config.agent()),
		PublicKey:       encodedKey,
		Protocols:       protocols,
	})
}

// whyLost names the reason that a wakurouter node gave, as a messages.CloseReason.
func whyLost(err error) error {
	if closed, is := errors.AsType[*network.ConnError](err); is && closed.Remote {
		if reason := push.ReasonOf(closed.ErrorCode); reason != "" {
			return fmt.Errorf("the connection was lost: the node closed it as %w", reason)
		}
	}
	return fmt.Errorf("the connection was lost: %w", err)
}
