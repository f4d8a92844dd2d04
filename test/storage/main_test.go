// Package storage tests that whole nodes keep what they acknowledge, and
// measures their history.
package storage

import (
	"crypto/rand"
	"fmt"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport/client"
)

func TestMain(m *testing.M) { harness.Main(m) }

const pubsubTopic = messages.DefaultPubsubTopic

func room(i int) string { return fmt.Sprintf("/chat/1/room-%d/proto", i) }

func newMessage(contentTopic string, size int) *messages.WakuMessage {
	m := &messages.WakuMessage{Payload: make([]byte, size), ContentTopic: contentTopic, Timestamp: time.Now().UnixNano()}
	_, _ = rand.Read(m.Payload)
	return m
}

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func dial(tb testing.TB, node string, config client.Config) *client.Conn {
	tb.Helper()
	conn, err := client.Dial(tb.Context(), node, config)
	must(tb, err)
	tb.Cleanup(func() { _ = conn.Close() })
	return conn
}

// expectStored fails unless a node's history holds each message, and no repeats.
func expectStored(t *testing.T, conn *client.Conn, acknowledged []*messages.WakuMessage) {
	t.Helper()
	stored := map[messages.Hash]bool{}
	for entry, err := range conn.History(t.Context(), &messages.Query{Forward: true}) {
		must(t, err)
		hash := messages.HashOf(pubsubTopic, entry.GetMessage())
		if stored[hash] {
			t.Fatalf("message %x is stored twice", hash)
		}
		stored[hash] = true
	}
	for i, message := range acknowledged {
		if !stored[messages.HashOf(pubsubTopic, message)] {
			t.Fatalf("message %d of %d was acknowledged and is lost", i, len(acknowledged))
		}
	}
}
