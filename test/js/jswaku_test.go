package js_test

import (
	"crypto/x509"
	"encoding/pem"
	"flag"
	"fmt"
	"io"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/wakurouter/wakurouter/test/internal/harness"
)

var idle = flag.Duration("js.idle", 0, "how long each client sits idle at the end, under its own connection monitor")

const (
	chat  = "/js/1/chat/proto"
	files = "/js/1/files/proto"
)

func TestSDK(t *testing.T) {
	requirePackages(t, "sdk")
	t.Parallel()
	node := harness.Serve(t, "--cluster-id", "7")
	c := startClient(t, "sdk", node.WS, "7")
	exercise(t, c, node, false)
	receiveBurst(t, c, node, "") // the node and the client must pick the same shard
}

func TestLegacyJSWaku(t *testing.T) {
	requirePackages(t, "legacy")
	t.Parallel()
	node := harness.Serve(t)
	c := startClient(t, "legacy", node.WS)
	exercise(t, c, node, true)
	receiveBurst(t, c, node, "/waku/2/default-waku/proto")
}

// exercise uses all that a client can do, over one connection.
func exercise(t *testing.T, c *client, node *harness.Served, endIsInRange bool) {
	connections := c.do(t, command{Op: "connections"})
	sent := labels("message", 1000)
	epoch := time.Now().Add(-time.Minute).Truncate(time.Second).UnixMilli()
	c.do(t, command{Op: "subscribe", Topic: chat})
	c.do(t, command{Op: "publish", Topic: chat, Labels: sent, TimeMs: epoch, StepMs: 1, Size: 1024})

	t.Run("receives every push", func(t *testing.T) {
		expect(t, slices.Sorted(slices.Values(c.do(t, command{Op: "receive", Count: len(sent)}))), sent)
	})
	t.Run("pages through history", func(t *testing.T) {
		expect(t, c.do(t, command{Op: "history", Topic: chat, Forward: true}), sent)
		expect(t, c.do(t, command{Op: "history", Topic: chat, PageSize: 100}), sent)
	})
	t.Run("asks for more than a page holds", func(t *testing.T) {
		expect(t, c.do(t, command{Op: "history", Topic: chat, Forward: true, PageSize: 500}), sent)
	})
	t.Run("asks for a time range", func(t *testing.T) {
		// The SDK rounds its bounds to 256 ns, which leaves multiples of 4 ms exact.
		want := sent[100:200]
		if endIsInRange {
			want = sent[100:201]
		}
		expect(t, c.do(t, command{Op: "history", Topic: chat, StartMs: epoch + 100, EndMs: epoch + 200}), want)
	})
	t.Run("notices a refusal", func(t *testing.T) {
		if r := c.try(t, command{Op: "history", Topic: chat, StartMs: epoch + 1, EndMs: epoch}); r.Error == "" {
			t.Errorf("a reversed range gives %d messages and no error", len(r.Values))
		}
		if r := c.try(t, command{Op: "publish", Topic: chat, Labels: []string{"huge"}, TimeMs: epoch, Size: 200 << 10}); r.Error == "" {
			t.Error("an oversized message is acknowledged")
		}
	})
	t.Run("pages past the byte cap, through equal timestamps", func(t *testing.T) {
		large := labels("file", 30)
		c.do(t, command{Op: "publish", Topic: files, Labels: large, TimeMs: epoch, Size: 149 << 10})
		expect(t, slices.Sorted(slices.Values(c.do(t, command{Op: "history", Topic: files, PageSize: 100}))), large)
	})
	t.Run("changes its subscription", func(t *testing.T) {
		<-time.After(*idle)
		c.do(t, command{Op: "publish", Topic: chat, Labels: []string{"still wanted"}, TimeMs: epoch})
		expect(t, c.do(t, command{Op: "receive", Count: 1}), []string{"still wanted"})
		c.do(t, command{Op: "subscribe", Topic: files})
		node.AwaitMetric(t, 2, "wakurouter_criteria")
		c.do(t, command{Op: "unsubscribe", Topic: chat})
		node.AwaitMetric(t, 1, "wakurouter_criteria")
		c.do(t, command{Op: "publish", Topic: files, Labels: []string{"wanted"}, TimeMs: epoch})
		expect(t, c.do(t, command{Op: "receive", Count: 1}), []string{"wanted"})
	})
	if now := c.do(t, command{Op: "connections"}); len(now) == 0 || !slices.Equal(now, connections) {
		t.Errorf("the client began with connections %v and ends with %v", connections, now)
	}
}

// receiveBurst publishes far faster than the client could, to meet its limits on streams.
func receiveBurst(t *testing.T, c *client, node *harness.Served, pubsubTopic string) {
	const topic = "/burst/1/news/proto"
	c.do(t, command{Op: "subscribe", Topic: topic})
	sent := labels("burst", 1000)
	publishInBatches(t, harness.Connect(t, node.TCP), harness.Topic{Pubsub: pubsubTopic, Content: topic}, sent, 1024)
	expect(t, slices.Sorted(slices.Values(c.do(t, command{Op: "receive", Count: len(sent)}))), sent)
}

// publishInBatches keeps no order. Messages share their syncs, so a slow disk hardly slows it.
func publishInBatches(t *testing.T, publisher *harness.Peer, topic harness.Topic, labels []string, size int) {
	t.Helper()
	for batch := range slices.Chunk(labels, 25) {
		var streams []network.Stream
		for _, label := range batch {
			request := harness.Fields{}.Text(1, label).Bytes(21, harness.Fields{}.Text(1, fmt.Sprintf("%-*s", size, label)).Text(2, topic.Content))
			if topic.Pubsub != "" {
				request = request.Text(20, topic.Pubsub)
			}
			stream := publisher.Open(t, harness.Lightpush)
			if _, err := stream.Write(request.Frame()); err != nil {
				t.Fatal(err)
			}
			streams = append(streams, stream)
		}
		for _, stream := range streams {
			if _, err := io.ReadAll(stream); err != nil {
				t.Fatal(err)
			}
			stream.Close()
		}
	}
}

func TestSDKOverSecureWebSocket(t *testing.T) {
	requirePackages(t, "sdk")
	certificate, key := writeLoopbackCertificate(t)
	t.Setenv("NODE_EXTRA_CA_CERTS", certificate)
	node := harness.Serve(t, "--listen", "/ip4/127.0.0.1/tcp/0/wss", "--tls-cert", certificate, "--tls-key", key)
	c := startClient(t, "sdk", node.WS, "0")
	sent := labels("message", 50)
	c.do(t, command{Op: "subscribe", Topic: chat})
	c.do(t, command{Op: "publish", Topic: chat, Labels: sent, TimeMs: time.Now().UnixMilli(), StepMs: 1})
	expect(t, c.do(t, command{Op: "receive", Count: len(sent)}), sent)
	expect(t, c.do(t, command{Op: "history", Topic: chat}), sent)
}

// writeLoopbackCertificate saves httptest's own certificate for 127.0.0.1.
func writeLoopbackCertificate(t *testing.T) (certificatePath, keyPath string) {
	t.Helper()
	server := httptest.NewTLSServer(nil)
	defer server.Close()
	key, err := x509.MarshalPKCS8PrivateKey(server.TLS.Certificates[0].PrivateKey)
	if err != nil {
		t.Fatal(err)
	}
	write := func(kind string, der []byte) string {
		path := filepath.Join(t.TempDir(), "file.pem")
		if err := os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600); err != nil {
			t.Fatal(err)
		}
		return path
	}
	return write("CERTIFICATE", server.Certificate().Raw), write("PRIVATE KEY", key)
}

var labels = harness.Labels

func expect(t *testing.T, got, want []string) {
	t.Helper()
	same := 0
	for same < min(len(got), len(want)) && got[same] == want[same] {
		same++
	}
	if same < max(len(got), len(want)) {
		t.Errorf("got %d messages, want %d; after %d that agree come %q", len(got), len(want), same, got[same:min(len(got), same+5)])
	}
}
