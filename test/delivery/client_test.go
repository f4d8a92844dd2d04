//go:build unix

package delivery

import (
	"slices"
	"sync"
	"testing"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport/client"
)

// Each fault comes right after a push, before the node has asked whether it arrived. The client
// fills no gaps, so all that it gets is pushed.
func TestOurClientShowsNoRepeats(t *testing.T) {
	t.Parallel()
	s := newScene(t)
	var mu sync.Mutex
	var sent, got []string
	c, err := client.New([]string{s.link.Addr}, client.Config{FillInterval: -1, OnMessage: func(entry *messages.Entry) {
		mu.Lock()
		defer mu.Unlock()
		got = append(got, string(entry.Message.Payload))
	}})
	if err == nil {
		defer c.Close()
		err = c.Subscribe(t.Context(), chat.Pubsub, chat.Content)
	}
	if err != nil {
		t.Fatal(err)
	}
	exchange := func(prefix string) {
		sent = append(sent, s.publish(prefix, 10, 0)...)
		harness.Eventually(t, "the last push", func() bool {
			mu.Lock()
			defer mu.Unlock()
			return slices.Contains(got, sent[len(sent)-1])
		})
	}
	exchange("first")
	s.link.CloseAtClient()
	exchange("after a dead link")
	for signal, end := range harness.Ends {
		end(t, s.node)
		s.startAgain()
		exchange("after " + signal)
	}
	mu.Lock()
	defer mu.Unlock()
	if !slices.Equal(got, sent) {
		t.Errorf("got %q, want %q", got, sent)
	}
}
