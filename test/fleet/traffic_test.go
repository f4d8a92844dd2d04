//go:build unix

package fleet

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport/client"
)

// inbox counts how often each message came.
type inbox struct {
	mu       sync.Mutex
	times    map[messages.Hash]int
	payloads []string
}

func newInbox() *inbox { return &inbox{times: map[messages.Hash]int{}} }

func (in *inbox) add(entry *messages.Entry) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.times[messages.Hash(entry.Hash)]++
	in.payloads = append(in.payloads, string(entry.GetMessage().GetPayload()))
}

func (in *inbox) hashes() []messages.Hash {
	in.mu.Lock()
	defer in.mu.Unlock()
	return slices.Collect(maps.Keys(in.times))
}

func (in *inbox) missing(hashes []messages.Hash) (count int) {
	in.mu.Lock()
	defer in.mu.Unlock()
	for _, hash := range hashes {
		if in.times[hash] == 0 {
			count++
		}
	}
	return count
}

// expectOnce waits for the messages, and fails if any message at all came twice.
func (in *inbox) expectOnce(t testing.TB, who string, hashes []messages.Hash) {
	t.Helper()
	harness.Eventually(t, who+" to have every message", func() bool { return in.missing(hashes) == 0 })
	in.mu.Lock()
	defer in.mu.Unlock()
	for hash, times := range in.times {
		if times != 1 {
			t.Fatalf("%s got %x %d times", who, hash, times)
		}
	}
}

// roamer returns a client of the whole fleet, which prefers one node.
func roamer(t testing.TB, members []*member, preferred int, in *inbox) *client.Client {
	t.Helper()
	var addresses []string
	for _, m := range slices.Concat(members[preferred:], members[:preferred]) {
		addresses = append(addresses, m.TCP)
	}
	c, err := client.New(addresses, client.Config{OnMessage: in.add, FillInterval: time.Second})
	must(t, err)
	t.Cleanup(func() { _ = c.Close() })
	return c
}

// stream is a publisher at each node. None repeats a message that failed.
type stream struct {
	acknowledged *inbox
	stop         func()
}

func startStream(t testing.TB, members []*member) *stream {
	ctx, cancel := context.WithCancel(t.Context())
	var publishers sync.WaitGroup
	s := &stream{acknowledged: newInbox(), stop: func() { cancel(); publishers.Wait() }}
	for i := range members {
		publisher := roamer(t, members, i, newInbox())
		publishers.Go(func() {
			for n, pace := 0, time.Tick(10*time.Millisecond); ctx.Err() == nil; n++ {
				message := &messages.WakuMessage{ContentTopic: contentTopic, Payload: fmt.Append(nil, i, n)}
				if entry, err := publisher.Publish(t.Context(), pubsubTopic, message); err == nil {
					s.acknowledged.add(entry)
				}
				<-pace
			}
		})
	}
	t.Cleanup(s.stop)
	return s
}

func (s *stream) awaitMore(t testing.TB, count int) {
	t.Helper()
	count += len(s.acknowledged.hashes())
	harness.Eventually(t, "more messages to be acknowledged", func() bool { return len(s.acknowledged.hashes()) >= count })
}
