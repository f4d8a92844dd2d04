package storage

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport/client"
)

// flipBitOf damages a message in the tables of a stopped node.
func flipBitOf(t *testing.T, dataDir string, message *messages.WakuMessage) {
	tables, _ := filepath.Glob(filepath.Join(dataDir, "history", "*", "*.sst"))
	for _, table := range tables {
		data, err := os.ReadFile(table)
		must(t, err)
		if at := bytes.Index(data, message.GetPayload()); at >= 0 {
			data[at] ^= 1
			must(t, os.WriteFile(table, data, 0o600))
			return
		}
	}
	t.Fatal("no table holds the message")
}

func TestFlippedBitCostsOneMessageAndIsRepaired(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	flags := []string{"--data-dir", dir, "--store-shards", "1"}
	first, victim, last := newMessage(room(1), 10<<10), newMessage(room(2), 10<<10), newMessage(room(1), 10<<10)
	for range 2 { // the second start turns the log into tables
		node := harness.Serve(t, flags...)
		conn := dial(t, node.TCP, client.Config{})
		for _, message := range []*messages.WakuMessage{first, victim, last} {
			_, err := conn.Publish(t.Context(), pubsubTopic, message)
			must(t, err)
		}
		node.Terminate(t)
	}
	flipBitOf(t, dir, victim)
	expectCommand(t, 1, "so is the copy", "backup", t.TempDir(), "--data-dir", dir)

	node := harness.Serve(t, flags...)
	conn, later := dial(t, node.TCP, client.Config{}), newMessage(room(2), 100)
	subscriber := harness.Connect(t, node.TCP).Subscribe(t, harness.Topic{Pubsub: pubsubTopic, Content: room(3)})
	_, err := conn.Page(t.Context(), &messages.Query{})
	expectUnavailable(t, err)
	_, err = conn.Publish(t.Context(), pubsubTopic, later)
	must(t, err)
	if page, err := conn.Page(t.Context(), &messages.Query{PubsubTopic: pubsubTopic, ContentTopics: []string{room(1)}}); err != nil || len(page.GetEntries()) != 2 {
		t.Fatalf("a query beside the damage gave %d messages: %v", len(page.GetEntries()), err)
	}
	node.AwaitMetric(t, 1, "wakurouter_warnings", "history_damaged")
	expectCommand(t, 1, "a node is running on "+dir, "repair", "--data-dir", dir)
	if code := node.Terminate(t); code != 0 || !strings.Contains(node.Stderr(), "wakurouter repair") {
		t.Fatalf("exit status %d, and the log must say what to do", code)
	}

	second := time.Unix(0, victim.GetTimestamp()).UTC().Truncate(time.Second)
	expectCommand(t, 0, "kept 3 messages, and lost 1 from "+second.Format(time.RFC3339)+" to "+second.Add(time.Second).Format(time.RFC3339), "repair", "--data-dir", dir)
	expectCommand(t, 0, "nothing is wrong", "repair", "--data-dir", dir)
	node = harness.Serve(t, flags...)
	expectStored(t, dial(t, node.TCP, client.Config{}), []*messages.WakuMessage{first, last, later})
	harness.Connect(t, node.TCP, libp2p.Identity(subscriber.Peerstore().PrivKey(subscriber.ID()))).WantPing(t, 404)
}
