package client

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

// wakuNetwork is the public cluster, which has eight shards whichever a node serves.
const wakuNetwork = 1

// layout is how a node arranges its pubsub topics.
type layout struct {
	cluster messages.Cluster
	// sharded is false for a node that knows only the default pubsub topic.
	sharded bool
}

// Cluster asks the node what it serves. Metadata does not carry
// the number of shards in the cluster, so that is inferred, unless configured.
func (c *Conn) Cluster(ctx context.Context) (messages.Cluster, error) {
	layout, err := c.askLayout(ctx)
	return layout.cluster, err
}

// askLayout names no cluster in its request, since the answer is how we learn it.
func (c *Conn) askLayout(ctx context.Context) (layout, error) {
	var theirs wire.Metadata
	if err := c.call(ctx, wire.MetadataID, &wire.Metadata{}, &theirs); err != nil && !errors.Is(err, errors.ErrUnsupported) {
		return layout{}, fmt.Errorf("asking for the node's shards: %w", err)
	}
	return newLayout(&theirs, c.config.ShardCount), nil
}

func newLayout(metadata *wire.Metadata, shardCount uint16) layout {
	cluster := messages.Cluster{ID: uint16(metadata.GetClusterId()), ShardCount: shardCount}
	shards := slices.Concat(metadata.GetShards(), metadata.GetShardsUnpacked())
	shards = slices.DeleteFunc(shards, func(shard uint32) bool { return shard >= math.MaxUint16 })
	slices.Sort(shards)
	shards = slices.Compact(shards)
	if len(shards) == 0 && cluster.ID == 0 && shardCount == 0 {
		cluster.PubsubTopics = []string{messages.DefaultPubsubTopic}
		return layout{cluster: cluster}
	}
	for _, shard := range shards {
		cluster.PubsubTopics = append(cluster.PubsubTopics, cluster.ShardTopic(uint16(shard)))
	}
	if shardCount == 0 {
		cluster.ShardCount = messages.DefaultShardCount
		if servesAll := len(shards) > 0 && int(shards[len(shards)-1]) == len(shards)-1; servesAll && cluster.ID != wakuNetwork {
			cluster.ShardCount = uint16(len(shards))
		}
	}
	return layout{cluster: cluster, sharded: true}
}

// pubsubTopic returns the pubsub topic given or else the content topic's own.
func (l layout) pubsubTopic(given, contentTopic string) (string, error) {
	switch {
	case given != "":
		return given, nil
	case !l.sharded:
		return messages.DefaultPubsubTopic, nil
	}
	return l.cluster.Autoshard(contentTopic)
}

// answerMetadata gives a node its own cluster and shards back. It drops a peer
// that names another cluster, and learns nothing from the echo.
func answerMetadata(stream io.ReadWriter) error {
	var theirs wire.Metadata
	if err := wire.ReadMessage(stream, wire.MaxMetadataFrame, &theirs); err != nil {
		return err
	}
	theirs.ClusterId = new(theirs.GetClusterId())
	return wire.WriteMessage(stream, &theirs)
}
