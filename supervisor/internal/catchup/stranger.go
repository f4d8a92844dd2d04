package catchup

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/wakurouter/wakurouter/messages"
)

// errStranger marks a store peer that has nothing for this node, as the two are set up.
var errStranger = errors.New("it serves other topics")

// checkTopics returns errStranger unless a peer may have messages of the archive's topics.
func checkTopics(ctx context.Context, conn Conn, cluster uint16, topics []string) error {
	theirs, err := conn.Cluster(ctx)
	if err != nil {
		return err
	}
	if slices.ContainsFunc(theirs.PubsubTopics, func(topic string) bool { return slices.Contains(topics, topic) }) {
		return nil
	}
	// Metadata lists only shards, and a node from before it looks like cluster 0 without any.
	listsShards := slices.ContainsFunc(theirs.PubsubTopics, isShard)
	if theirs.ID != cluster && (listsShards || theirs.ID != 0) {
		return fmt.Errorf("%w: it is on another cluster, %d, and this node on cluster %d", errStranger, theirs.ID, cluster)
	}
	if !listsShards && slices.ContainsFunc(topics, func(topic string) bool { return !isShard(topic) }) {
		return nil
	}
	for _, topic := range topics {
		if last, err := lastBefore(ctx, conn, topic, time.Now().UnixNano()); last != nil || err != nil {
			return err
		}
	}
	return fmt.Errorf("%w: it shares no pubsub topic with this node, and reports cluster %d with shards %v",
		errStranger, theirs.ID, shardsOf(theirs))
}

func isShard(topic string) bool { return strings.HasPrefix(topic, "/waku/2/rs/") }

func shardsOf(cluster messages.Cluster) []uint32 {
	if len(cluster.PubsubTopics) == 0 { // which to a Cluster means all
		return nil
	}
	return cluster.Shards()
}
