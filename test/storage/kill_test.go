package storage

import (
	"math/rand/v2"
	"sync"
	"testing"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport/client"
)

func TestAcknowledgedMessagesSurviveSIGKILL(t *testing.T) {
	t.Parallel()
	// Little memory, so that kills also fall within flushes and compactions.
	flags := []string{"--data-dir", t.TempDir(), "--rate-limit", "off", "--store-memory", "8MiB"}
	random := rand.New(rand.NewPCG(1, 1))
	var acknowledged []*messages.WakuMessage
	for range 10 {
		node := harness.Serve(t, flags...)
		acknowledged = append(acknowledged, publishAndKill(t, node, 1+random.IntN(800))...)
	}
	expectStored(t, dial(t, harness.Serve(t, flags...).TCP, client.Config{}), acknowledged)
}

// publishAndKill keeps 32 publishes in flight, and kills the node as soon as it
// has acknowledged count of them.
func publishAndKill(t *testing.T, node *harness.Served, count int) (acknowledged []*messages.WakuMessage) {
	conn := dial(t, node.TCP, client.Config{})
	var mu sync.Mutex
	var publishers sync.WaitGroup
	for i := range 32 {
		publishers.Go(func() {
			for {
				message := newMessage(room(i), 2<<10)
				_, err := conn.Publish(t.Context(), pubsubTopic, message)
				mu.Lock()
				if err != nil {
					if len(acknowledged) < count {
						t.Errorf("a publish failed before the kill: %v", err)
					}
					mu.Unlock()
					return
				}
				if acknowledged = append(acknowledged, message); len(acknowledged) == count {
					node.Kill()
				}
				mu.Unlock()
			}
		})
	}
	publishers.Wait()
	return acknowledged
}
