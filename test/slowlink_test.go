package test

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/badlink"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport"
	"github.com/wakurouter/wakurouter/transport/client"
)

// storeLargePage fills a node's history with one page of 2.9 MB, and returns the query for it.
func storeLargePage(t *testing.T, node *supervisor.Node) harness.Fields {
	t.Helper()
	for i := range 20 {
		publishLocally(t, node, rawShard0, rawChat, strconv.Itoa(i)+strings.Repeat("x", 140<<10))
	}
	return harness.Fields{}.Text(1, "id").Uint(2, 1)
}

// askSlowly is Peer.Ask without its deadline.
func askSlowly(t *testing.T, p *harness.Peer, query harness.Fields) (harness.Fields, error) {
	t.Helper()
	stream := p.Open(t, harness.StoreQuery)
	defer stream.Close()
	_ = stream.SetDeadline(time.Time{})
	if _, err := stream.Write(query.Frame()); err != nil {
		return nil, err
	}
	reader := bufio.NewReader(stream)
	if _, err := binary.ReadUvarint(reader); err != nil {
		return nil, err
	}
	return io.ReadAll(reader)
}

// The cases only wait, so they all run at once, however few tests may.
func TestAPageThatKeepsMovingArrivesHoweverLongItTakes(t *testing.T) {
	t.Parallel()
	own := harness.Embed(t, supervisor.Config{})
	callers := harness.Embed(t, supervisor.Config{Network: transport.Config{
		Host: harness.NewHost(t, func(config *libp2p.Config) error {
			config.ListenAddrs = nil
			return libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0")(config)
		}),
	}})
	query := storeLargePage(t, own)
	storeLargePage(t, callers)
	var cases sync.WaitGroup
	for name, address := range map[string]string{"TCP": own.Addrs()[0], "WebSocket": own.Addrs()[1], "a caller's host": callers.Addrs()[0]} {
		link := badlink.To(t, address, badlink.Shape{BitsPerSecond: 512_000})
		p := harness.Connect(t, link.Addr)
		cases.Go(func() {
			if page, err := askSlowly(t, p, query); err != nil || len(page.All(20)) != 20 || link.Connections() != 1 {
				t.Errorf("%s: %d bytes came, on %d connections: %v", name, len(page), link.Connections(), err)
			}
		})
	}
	cases.Wait()
}

func TestPushesThatKeepMovingOutlastThePushTimeout(t *testing.T) {
	t.Parallel()
	const count = 3
	node := harness.Embed(t, supervisor.Config{NoStore: true, Network: transport.Config{PushTimeout: 8 * time.Second}})
	link := badlink.To(t, node.Addrs()[1], badlink.Shape{BitsPerSecond: 128_000, RoundTrip: 200 * time.Millisecond, Buffer: 4 << 20})
	peers := newStalledPeers(t)
	for _, p := range peers {
		mustDialSubscriber(t, link.Addr, p.config, rawChat)
	}
	for range count { // each takes over 9 s
		message := &messages.WakuMessage{ContentTopic: rawChat, Timestamp: time.Now().UnixNano(), Payload: make([]byte, 149<<10)}
		if _, err := node.Publish(t.Context(), rawShard0, message); err != nil {
			t.Fatal(err)
		}
	}
	for _, p := range peers {
		for i := range count {
			harness.Receive(t, p.heard, fmt.Sprintf("push %d over muxer %v, a stream for each: %v", i, p.config.Muxer, p.config.OnePushPerStream))
		}
	}
	wantMetric(t, node, 0, "wakurouter_cut_off_total")
}

func TestAReplyThatNeverLeftIsCounted(t *testing.T) {
	t.Parallel()
	node := harness.Embed(t, supervisor.Config{})
	query := storeLargePage(t, node)
	link := badlink.To(t, node.Addrs()[0], badlink.Shape{BitsPerSecond: 256_000})
	if _, err := harness.Connect(t, link.Addr).Open(t, harness.StoreQuery).Write(query.Frame()); err != nil {
		t.Fatal(err)
	}
	wantMetric(t, node, 1, "wakurouter_requests_total", "store", "200")
	link.Cut()
	wantMetric(t, node, 1, "wakurouter_broken_exchanges_total", "store", "reply_lost")
}

func TestAShutdownNamesItselfAndThePagesThatItCutsOff(t *testing.T) {
	t.Parallel()
	node := harness.Serve(t)
	rawPublish(t, harness.Connect(t, node.TCP), rawShard0, sizedMessage(150<<10))
	idle := mustDialSubscriber(t, node.TCP, client.Config{}, rawChat)
	slow := harness.Connect(t, badlink.To(t, node.TCP, badlink.Shape{BitsPerSecond: 64_000}).Addr)
	if _, err := slow.Open(t, harness.StoreQuery).Write(harness.Fields{}.Text(1, "id").Uint(2, 1).Frame()); err != nil {
		t.Fatal(err)
	}
	harness.Eventually(t, "the page to be on its way", func() bool {
		return harness.Metric(t, node.Metrics(t), "wakurouter_requests_total", "store") == 1
	})
	node.Terminate(t)
	harness.Receive(t, idle.Done(), "the connection to end")
	if err := idle.Err(); !strings.Contains(err.Error(), "shutting down") {
		t.Errorf("the client says %v", err)
	}
	if !strings.Contains(node.Stderr(), `confirmed their last replies" connections=1`) {
		t.Error("the log does not name the page that was cut off")
	}
}
