package serve

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"

	"github.com/wakurouter/wakurouter/messages"
)

var shardTopic = regexp.MustCompile(`^/waku/2/rs/(\d+)/\d+$`)

func (n nodeSettings) topicClusters() (clusters []number) {
	for _, topic := range n.PubsubTopic {
		if match := shardTopic.FindStringSubmatch(string(topic)); match != nil {
			if id, err := strconv.ParseUint(match[1], 10, 16); err == nil && !slices.Contains(clusters, number(id)) {
				clusters = append(clusters, number(id))
			}
		}
	}
	return clusters
}

func (n nodeSettings) clusterCautions() (cautions []string) {
	for _, other := range n.topicClusters() {
		if other != n.ClusterID {
			cautions = append(cautions, fmt.Sprintf("a pubsub-topic is of cluster %d, whose nodes and clients turn away a node of cluster %d: set cluster-id to %[1]d", other, n.ClusterID))
		}
	}
	if len(n.AutoShard) == 0 && len(n.Shard) > 0 && slices.Max(n.Shard) >= n.ClusterShards {
		cautions = append(cautions, fmt.Sprintf("shard %d is beyond the cluster's %d, so only requests that name its pubsub topic reach it: for the others, set auto-shard or raise cluster-shards",
			slices.Max(n.Shard), n.ClusterShards))
	}
	return cautions
}

// Cluster returns the part of the network that the node serves.
func (s *Settings) Cluster() messages.Cluster {
	n := s.Node
	cluster := messages.Cluster{
		ID: uint16(n.ClusterID), ShardCount: uint16(n.ClusterShards), PubsubTopics: texts(n.PubsubTopic),
		MaxMessageSize: int(s.Limits.MaxMessageSize.value),
	}
	for _, shard := range n.AutoShard {
		cluster.AutoShards = append(cluster.AutoShards, uint16(shard))
	}
	for _, shard := range n.Shard {
		cluster.PubsubTopics = append(cluster.PubsubTopics, cluster.ShardTopic(uint16(shard)))
	}
	return cluster
}
