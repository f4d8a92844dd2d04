//go:build unix

package fleet

import (
	"bytes"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/test/pgtest"
	"github.com/wakurouter/wakurouter/transport/client"
)

// sized returns a new message that has exactly so many bytes when encoded.
func sized(size int) *messages.WakuMessage {
	m := &messages.WakuMessage{ContentTopic: contentTopic, Payload: make([]byte, size), Timestamp: time.Now().UnixMilli() * 1e6}
	_, _ = rand.Read(m.Payload)
	for proto.Size(m) > size {
		m.Payload = m.Payload[1:]
	}
	return m
}

// A wayIn publishes a message, and returns the node's refusal.
type wayIn func(*testing.T, *harness.Served, *messages.WakuMessage) error

func waysIn() map[string]wayIn {
	return map[string]wayIn{"lightpush": byLightpush(harness.Lightpush), "lightpush beta1": byLightpush(harness.LegacyLightpush),
		"the Go client": byClient, "the command": byCommand, "HTTP": byHTTP}
}

func byLightpush(id string) wayIn {
	return func(t *testing.T, node *harness.Served, m *messages.WakuMessage) error {
		encoded, err := proto.Marshal(m)
		must(t, err)
		peer, request := harness.Connect(t, node.TCP), harness.Fields{}.Text(1, "id")
		if id == harness.Lightpush {
			if reply := peer.Ask(t, harness.Lightpush, request.Text(20, pubsubTopic).Bytes(21, encoded)); reply.GetUint(t, 10) != http.StatusOK {
				return fmt.Errorf("%s", reply.Get(t, 11))
			}
		} else if reply := peer.Ask(t, harness.LegacyLightpush, request.Bytes(2, harness.Fields{}.Text(1, pubsubTopic).Bytes(2, encoded))).Get(t, 3); reply.GetUint(t, 1) == 0 {
			return fmt.Errorf("%s", reply.Get(t, 2))
		}
		return nil
	}
}

func byClient(t *testing.T, node *harness.Served, m *messages.WakuMessage) error {
	_, err := dial(t, node.WS, client.Config{Muxer: client.Mplex}).Publish(t.Context(), pubsubTopic, m)
	return err
}

func byCommand(t *testing.T, node *harness.Served, m *messages.WakuMessage) error {
	file := filepath.Join(t.TempDir(), "payload")
	must(t, os.WriteFile(file, m.Payload, 0o600))
	run := harness.Run(t, "publish", "--node", node.TCP, "--pubsub-topic", pubsubTopic, m.ContentTopic, "--file", file, "--timestamp", fmt.Sprint(m.Timestamp))
	if run.Wait(t) != 0 {
		return fmt.Errorf("%s", run.Stderr())
	}
	return nil
}

type jsonMessage struct {
	Payload      []byte `json:"payload"`
	ContentTopic string `json:"contentTopic"`
	Timestamp    int64  `json:"timestamp"`
}

func (m jsonMessage) hash() messages.Hash {
	return hashOf(&messages.WakuMessage{Payload: m.Payload, ContentTopic: m.ContentTopic, Timestamp: m.Timestamp})
}

func hashOf(m *messages.WakuMessage) messages.Hash { return messages.HashOf(pubsubTopic, m) }

func byHTTP(t *testing.T, node *harness.Served, m *messages.WakuMessage) error {
	message, err := json.Marshal(jsonMessage{m.Payload, m.ContentTopic, m.Timestamp})
	must(t, err)
	body := fmt.Sprintf(`{"pubsubTopic": %q, "message": %s}`, pubsubTopic, message)
	response, err := http.Post(node.HTTP+"/lightpush/v3/message", "application/json", strings.NewReader(body))
	must(t, err)
	defer response.Body.Close()
	if reply, _ := io.ReadAll(response.Body); response.StatusCode != http.StatusOK {
		return fmt.Errorf("%s", reply)
	}
	return nil
}

// sendEveryWay returns the hashes of the largest messages, and sees one byte more refused.
func sendEveryWay(t *testing.T, node *harness.Served, limit int) (sent []messages.Hash) {
	for name, publish := range waysIn() {
		if err := publish(t, node, sized(limit+1)); err == nil || !strings.Contains(err.Error(), fmt.Sprint("the limit is ", limit)) {
			t.Errorf("one byte too many by %s: %v", name, err)
		}
		largest := sized(limit)
		if err := publish(t, node, largest); err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		sent = append(sent, hashOf(largest))
	}
	return sent
}

func expectSame(t *testing.T, way string, got, want []messages.Hash) {
	t.Helper()
	order := func(a, b messages.Hash) int { return bytes.Compare(a[:], b[:]) }
	if !slices.Equal(slices.SortedFunc(slices.Values(got), order), slices.SortedFunc(slices.Values(want), order)) {
		t.Errorf("%s gave %d messages, which are not the %d sent", way, len(got), len(want))
	}
}

func expectInEveryHistory(t *testing.T, node *harness.Served, sent []messages.Hash) {
	t.Helper()
	for _, dialect := range []client.Store{client.StoreV3, client.StoreBeta4, client.StoreBeta3, client.StoreBeta2, client.StoreBeta2Old} {
		var got []messages.Hash
		for page, err := range dial(t, node.TCP, client.Config{Store: dialect}).Pages(t.Context(), &messages.Query{ContentTopics: []string{contentTopic}}) {
			if must(t, err); proto.Size(page) >= 4<<20-64<<10 {
				t.Errorf("a page of %s has %d bytes, and js-waku reads at most 4 MiB", dialect, proto.Size(page))
			}
			for _, entry := range page.Entries {
				entry.Message.Timestamp = (entry.Message.Timestamp + 5e5) / 1e6 * 1e6 // the older dialects round it
				got = append(got, hashOf(entry.Message))
			}
		}
		expectSame(t, string(dialect), got, sent)
	}
	expectSame(t, "HTTP", historyOverHTTP(t, node), sent)
	run := harness.Run(t, "history", "--node", node.TCP, "--json", contentTopic)
	run.Wait(t)
	expectSame(t, "the history command", printed(t, run), sent)
}

func historyOverHTTP(t *testing.T, node *harness.Served) (got []messages.Hash) {
	for cursor, more := "", true; more; more = cursor != "" {
		var page struct {
			Messages         []struct{ Message jsonMessage }
			PaginationCursor string
		}
		_, body := get(t, node.HTTP+"/store/v3/messages?includeData=true&contentTopics="+contentTopic+"&cursor="+cursor)
		must(t, json.Unmarshal([]byte(body), &page))
		for _, entry := range page.Messages {
			got = append(got, entry.Message.hash())
		}
		cursor = page.PaginationCursor
	}
	return got
}

func printed(t *testing.T, run *harness.Process) (got []messages.Hash) {
	for line := range strings.Lines(run.Stdout()) {
		var message jsonMessage
		must(t, json.Unmarshal([]byte(line), &message))
		got = append(got, message.hash())
	}
	return got
}

func TestTheLargestMessagesGoEveryWayInAndOut(t *testing.T) {
	t.Parallel()
	for _, limit := range []int{1 << 20, 2 << 20} {
		t.Run(fmt.Sprint(limit, " embedded"), func(t *testing.T) { carryLargest(t, limit, "embedded") })
		t.Run(fmt.Sprint(limit, " PostgreSQL"), func(t *testing.T) { carryLargest(t, limit, pgtest.Start(t).NewDatabase(t)) })
	}
}

func carryLargest(t *testing.T, limit int, store string) {
	size := fmt.Sprint("--max-message-size=", limit)
	node := harness.Serve(t, size, "--store", store)
	relayed := harness.Serve(t, size, "--store", "off", "--peer", node.TCP)
	awaitMesh(t, []*member{{Served: node}, {Served: relayed}})

	inboxes := map[string]*inbox{}
	listen := func(name, address string, config client.Config) {
		in := newInbox()
		inboxes[name], config.OnMessage = in, in.add
		must(t, dial(t, address, config).Subscribe(t.Context(), pubsubTopic, contentTopic))
	}
	listen("a kept stream", node.TCP, client.Config{})
	listen("mplex over WebSocket", node.WS, client.Config{Muxer: client.Mplex})
	listen("a stream for each push", node.TCP, client.Config{OnePushPerStream: true})
	listen("filter beta1", node.TCP, client.Config{Filter: client.FilterBeta1})
	listen("the relay", relayed.TCP, client.Config{})
	command := harness.Run(t, "subscribe", "--node", node.TCP, "--pubsub-topic", pubsubTopic, contentTopic,
		"--json", "--fill-interval=0", fmt.Sprint("--count=", len(waysIn())))
	harness.Eventually(t, "the command to subscribe", func() bool { return strings.Contains(command.Stderr(), "subscribed") })

	sent := sendEveryWay(t, node, limit)
	for name, in := range inboxes {
		in.expectOnce(t, name, sent)
	}
	command.Wait(t)
	expectSame(t, "the subscribe command", printed(t, command), sent)

	follower := harness.Serve(t, size, "--store-peer", node.TCP)
	harness.Eventually(t, "catch-up", func() bool { return metric(t, follower, "wakurouter_catchup_rounds_total") > 0 })
	expectSame(t, "catch-up", history(t, follower.TCP), history(t, node.TCP))
	stored := len(history(t, node.TCP))
	expect(t, backfill(t, "--node", node.TCP, "--data-dir", t.TempDir(), size), outcome{Copied: stored})

	node.Terminate(t)
	expectInEveryHistory(t, harness.Serve(t, "--store", store, "--data-dir", node.DataDir), sent) // with the limit lowered
}
