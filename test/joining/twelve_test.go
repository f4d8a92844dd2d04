//go:build unix

package joining

import (
	"fmt"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/test/internal/harness"
)

const shards = 8

func topicOf(shard int) harness.Topic {
	return harness.Topic{Pubsub: fmt.Sprint("/waku/2/rs/0/", shard), Content: "/joining/1/chat/proto"}
}

func TestTwelveNodesFormAMeshAndOutliveTheirBootnode(t *testing.T) {
	t.Parallel()
	nodes := []*harness.Served{serve(t)}
	for bootnode := recordOf(t, nodes[0]); len(nodes) < 1+12; {
		nodes = append(nodes, serve(t, "--discv5-bootnode", bootnode))
	}
	var subscribers []*harness.Subscriber
	for _, node := range nodes {
		peer := harness.Connect(t, node.TCP)
		for shard := range shards {
			peer.Subscribe(t, topicOf(shard))
		}
		subscribers = append(subscribers, &harness.Subscriber{Peer: peer})
	}
	awaitMeshes(t, nodes)
	deliverEverywhere(t, "before", subscribers)

	for _, node := range nodes[:1+3] {
		node.Kill()
	}
	awaitMeshes(t, nodes[1+3:])
	deliverEverywhere(t, "after", subscribers[1+3:])
}

// awaitMeshes waits until each node has a mesh on every shard, and half of the others as peers, so that no two groups are apart.
func awaitMeshes(t *testing.T, nodes []*harness.Served) {
	t.Helper()
	began := time.Now()
	for i, node := range nodes {
		harness.Eventually(t, fmt.Sprintf("node %d to have a mesh on every shard", i), func() bool {
			time.Sleep(100 * time.Millisecond) // a scrape is costly
			metrics := node.Metrics(t)
			for shard := range shards {
				peers := harness.Metric(t, metrics, "wakurouter_shard_peers", topicOf(shard).Pubsub)
				mesh := harness.Metric(t, metrics, "wakurouter_relay_mesh_peers", topicOf(shard).Pubsub)
				// The first is up to a second old, and may count the dead.
				if int(peers) < len(nodes)/2 || peers > harness.Metric(t, metrics, "wakurouter_relay_peers") || mesh < 2 {
					return false
				}
			}
			return true
		})
	}
	t.Logf("%d nodes had their meshes after %v", len(nodes), time.Since(began).Round(time.Second))
}

// deliverEverywhere publishes 1,000 messages, spread over the nodes and the shards, and wants each once from every node.
func deliverEverywhere(t *testing.T, round string, subscribers []*harness.Subscriber) {
	t.Helper()
	labels := harness.Labels(round, 1000)
	for i, label := range labels {
		subscribers[i%len(subscribers)].Publish(t, topicOf(i%shards), []string{label}, 100)
	}
	for _, subscriber := range subscribers {
		subscriber.AwaitOnce(t, labels...)
	}
}
