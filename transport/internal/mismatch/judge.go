// Package mismatch tells when a peer is set up for another cluster or other shards than the
// node. Such a peer connects and then gets nothing, and neither side sees an error.
package mismatch

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/wakurouter/wakurouter/messages"
)

// Mismatch is how a peer differs from the node. The zero value means that it does not.
type Mismatch struct {
	// Text begins with a verb, and ends with the setting that mends it. It holds none of
	// the peer's text, and no topic or shard that the peer has asked for.
	Text string
	// Likely marks one that an operator may have meant.
	Likely bool
}

// Judge compares what peers say and ask with a node's cluster.
type Judge struct {
	cluster messages.Cluster
	// topics are those served, sorted, and served the shards among them.
	topics []string
	served []uint32
	// spread is the number of shards over which the node spreads content topics.
	spread     int
	firstShard string
}

// NewJudge returns the judge for a node's cluster.
func NewJudge(cluster messages.Cluster) Judge {
	everyShard := cluster
	everyShard.PubsubTopics = nil
	return Judge{
		cluster: cluster, topics: slices.Sorted(slices.Values(cluster.Topics())), served: cluster.Shards(),
		spread: len(everyShard.Shards()), firstShard: cluster.ShardTopic(0),
	}
}

// Metadata judges a peer's cluster and the shards that it relays. Light peers name none.
func (j Judge) Metadata(cluster uint32, shards []uint32) Mismatch {
	switch {
	case cluster != uint32(j.cluster.ID):
		return j.otherCluster(cluster)
	case len(shards) > 0 && len(j.served) > 0 && !slices.ContainsFunc(shards, j.serves):
		return Mismatch{Text: "relays none of this node's shards: give both the same --shard, or " + sameCount}
	case slices.Equal(shards, []uint32{0}) && j.spread > 1 && len(j.served) > 1:
		return j.oneShard()
	}
	return Mismatch{}
}

// Request judges the topics that a peer asks for. Any client may choose the shard of a
// content topic, so only nwaku is suspected of having put all on the first by default.
func (j Judge) Request(agent, pubsubTopic string, contentTopics []string) Mismatch {
	if _, served := slices.BinarySearch(j.topics, pubsubTopic); !served {
		return j.unserved(pubsubTopic)
	}
	isNwaku := strings.HasPrefix(agent, "nwaku") || strings.HasPrefix(agent, "logos-delivery")
	if !isNwaku || pubsubTopic != j.firstShard || len(j.served) < 2 || len(contentTopics) == 0 {
		return Mismatch{}
	}
	if ours, err := j.cluster.Autoshard(contentTopics[0]); err != nil || ours == pubsubTopic {
		return Mismatch{}
	}
	return j.oneShard()
}

func (j Judge) unserved(pubsubTopic string) Mismatch {
	switch cluster, isShard := clusterOf(pubsubTopic); {
	case !isShard:
		return Mismatch{}
	case cluster != uint32(j.cluster.ID):
		return j.otherCluster(cluster)
	}
	return Mismatch{Text: "asks for a shard that this node does not serve: add it with --shard, or give both " + sameCount}
}

const sameCount = "the same number of shards (--cluster-shards here, --num-shards-in-network in nwaku)"

func (j Judge) serves(shard uint32) bool { return slices.Contains(j.served, shard) }

func (j Judge) otherCluster(theirs uint32) Mismatch {
	return Mismatch{Text: fmt.Sprintf("is on cluster %d, and this node on cluster %d: start this node with --cluster-id %[1]d, "+
		"or give the peer cluster %[2]d (networkConfig.clusterId in js-waku, --cluster-id in nwaku)", theirs, j.cluster.ID)}
}

func (j Judge) oneShard() Mismatch {
	return Mismatch{Likely: true, Text: fmt.Sprintf("uses one shard, as nwaku does by default, and this node spreads content topics over %d: "+
		"unless that is meant, start this node with --cluster-shards 1, or nwaku with --num-shards-in-network=%[1]d", j.spread)}
}

func clusterOf(pubsubTopic string) (_ uint32, isShard bool) {
	numbers, isShard := strings.CutPrefix(pubsubTopic, "/waku/2/rs/")
	first, _, _ := strings.Cut(numbers, "/")
	cluster, err := strconv.ParseUint(first, 10, 16)
	return uint32(cluster), isShard && err == nil
}
