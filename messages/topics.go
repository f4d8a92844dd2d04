package messages

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

const (
	// DefaultPubsubTopic is the topic that Waku used before it had shards.
	DefaultPubsubTopic = "/waku/2/default-waku/proto"
	// DefaultShardCount is the number of shards that clients assume in a cluster.
	DefaultShardCount = 8

	shardPrefix = "/waku/2/rs/"
)

// Cluster says which part of the Waku network a node serves. The zero value is
// all eight shards of cluster 0, and DefaultPubsubTopic.
type Cluster struct {
	// ID is the cluster's number.
	ID uint16
	// ShardCount is the number of shards over which autosharding spreads content
	// topics. Zero means DefaultShardCount.
	ShardCount uint16
	// AutoShards are those shards, where they are not the first ShardCount: Status has only 32.
	AutoShards []uint16
	// PubsubTopics are the topics served. None means every shard, and
	// DefaultPubsubTopic.
	PubsubTopics []string
	// MaxMessageSize bounds an encoded message, and is at most LargestMessageSize.
	// All the nodes of a network should agree on it. Zero means the constant MaxMessageSize.
	MaxMessageSize int
}

// MessageLimit returns the size of the largest message that the node carries.
func (c Cluster) MessageLimit() int { return cmp.Or(c.MaxMessageSize, MaxMessageSize) }

// autoShard returns one of the shards over which autosharding spreads, and their count.
func (c Cluster) autoShard(index uint64) (shard uint16, count uint64) {
	if count = uint64(len(c.AutoShards)); count > 0 {
		return c.AutoShards[index%count], count
	}
	count = uint64(cmp.Or(c.ShardCount, DefaultShardCount))
	return uint16(index % count), count
}

// Topics returns the pubsub topics served.
func (c Cluster) Topics() []string {
	if len(c.PubsubTopics) > 0 {
		return slices.Compact(slices.Sorted(slices.Values(c.PubsubTopics)))
	}
	var topics []string
	_, count := c.autoShard(0)
	for index := range count {
		if shard, _ := c.autoShard(index); !slices.Contains(c.AutoShards[:min(int(index), len(c.AutoShards))], shard) {
			topics = append(topics, c.ShardTopic(shard))
		}
	}
	return append(topics, DefaultPubsubTopic)
}

// Shards returns the numbers of the cluster's shards among Topics.
func (c Cluster) Shards() []uint32 {
	var shards []uint32
	for _, topic := range c.Topics() {
		number, ours := strings.CutPrefix(topic, fmt.Sprintf("%s%d/", shardPrefix, c.ID))
		if shard, err := strconv.ParseUint(number, 10, 16); ours && err == nil {
			shards = append(shards, uint32(shard))
		}
	}
	return shards
}

// ShardTopic returns the pubsub topic of one of the cluster's shards.
func (c Cluster) ShardTopic(shard uint16) string {
	return fmt.Sprintf("%s%d/%d", shardPrefix, c.ID, shard)
}

// Autoshard returns the pubsub topic that a content topic belongs to.
func (c Cluster) Autoshard(contentTopic string) (string, error) {
	parts := strings.Split(contentTopic, "/")
	if len(parts) == 6 && parts[1] == "0" {
		parts = slices.Delete(parts, 1, 2) // generation 0, the only one defined
	}
	if len(parts) != 5 || parts[0] != "" || slices.Contains(parts[1:], "") {
		return "", Failf(Code_CODE_INVALID_MESSAGE,
			"content topic %.80q is not /application/version/name/encoding, so it needs a pubsub topic", contentTopic)
	}
	sum := sha256.Sum256([]byte(parts[1] + parts[2]))
	shard, _ := c.autoShard(binary.BigEndian.Uint64(sum[len(sum)-8:]))
	return c.ShardTopic(shard), nil
}
