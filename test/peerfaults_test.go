package test

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport/client"
)

// freezer is a proxy to a node. Frozen, it neither reads nor closes, like a phone in a tunnel.
type freezer struct {
	address string
	frozen  atomic.Bool
}

func socketOf(multiaddr string) string { return "127.0.0.1:" + strings.Split(multiaddr, "/")[4] }

func newFreezer(t *testing.T, node string) *freezer {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
	parts := strings.Split(node, "/")
	parts[4] = strconv.Itoa(listener.Addr().(*net.TCPAddr).Port)
	f := &freezer{address: strings.Join(parts, "/")}
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			far, err := net.Dial("tcp", socketOf(node))
			if err != nil {
				_ = near.Close()
				continue
			}
			_ = far.(*net.TCPConn).SetReadBuffer(16 << 10)
			context.AfterFunc(t.Context(), func() { _, _ = near.Close(), far.Close() })
			go f.carry(near, far)
			go f.carry(far, near)
		}
	}()
	return f
}

func (f *freezer) carry(to io.Writer, from io.Reader) {
	for buffer := make([]byte, 4096); ; {
		n, err := from.Read(buffer)
		if err != nil || f.frozen.Load() {
			return
		}
		_, _ = to.Write(buffer[:n]) // the other direction notices
	}
}

func mustDialSubscriber(t *testing.T, node string, config client.Config, contentTopic string) *client.Conn {
	t.Helper()
	conn, err := client.Dial(t.Context(), node, config)
	wantNoError(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	wantNoError(t, conn.Subscribe(t.Context(), rawShard0, contentTopic))
	return conn
}

// wantService checks that a new, good client is served.
func wantService(t *testing.T, node *harness.Served) {
	t.Helper()
	p := harness.Connect(t, node.TCP)
	rawFilter(t, p, 200, rawSubscribe, rawShard1, rawChat)
	rawPublish(t, p, rawShard1, rawMessage(rawChat, "served"))
	wantPayloads(t, p, "served")
	rawFilter(t, p, 200, rawUnsubscribeAll, "")
	p.HangUp()
}

// holdings are what peers make a node hold.
func holdings(t *testing.T, node *harness.Served) []float64 {
	t.Helper()
	descriptors, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", node.PID()))
	if err != nil {
		harness.Missing(t, "counting descriptors needs /proc")
	}
	metrics := node.Metrics(t)
	return []float64{
		float64(len(descriptors)),
		harness.Metric(t, metrics, "go_goroutines"),
		harness.Metric(t, metrics, "wakurouter_connections"),
		harness.Metric(t, metrics, "wakurouter_actors"),
		harness.Metric(t, metrics, "wakurouter_criteria"),
		harness.Metric(t, metrics, "wakurouter_queued_bytes"),
	}
}

func TestBadPeersLeaveNothingBehind(t *testing.T) {
	t.Parallel()
	node := harness.Serve(t, "--store", "off", "--filter-ttl", "200ms", "--push-timeout", "4s", "--max-connections", "50")
	// Some goroutines, and this actor, start only after the node is ready.
	node.AwaitMetric(t, 1, "wakurouter_actors", "relay-watch")
	wantService(t, node)
	node.AwaitMetric(t, 0, "wakurouter_connections")
	node.AwaitMetric(t, 0, "wakurouter_actors", "session")
	node.AwaitMetric(t, 0, "wakurouter_actors", "subscription")
	node.AwaitMetric(t, 0, "wakurouter_queued_bytes")
	before := holdings(t, node)

	// Never finish a handshake, in numbers that would fill the node many times.
	for i := range 600 {
		socket, err := net.Dial("tcp", socketOf([]string{node.TCP, node.WS}[i%2]))
		if err != nil {
			t.Fatal(err)
		}
		defer socket.Close()
	}
	wantService(t, node)

	// Open streams and send nothing, then vanish.
	tunnel, wsTunnel := newFreezer(t, node.TCP), newFreezer(t, node.WS)
	mute := harness.Connect(t, tunnel.address, libp2p.ResourceManager(&network.NullResourceManager{}))
	for range 200 {
		if _, err := mute.Open(t, harness.Lightpush).Write(nil); err != nil {
			t.Fatal(err)
		}
	}
	// Vanish while idle or while pushes flow, on either muxer.
	for _, topic := range []string{rawChat, "quiet"} {
		mustDialSubscriber(t, tunnel.address, client.Config{Muxer: client.Yamux}, topic)
		mustDialSubscriber(t, tunnel.address, client.Config{OnePushPerStream: true}, topic)
		mustDialSubscriber(t, wsTunnel.address, client.Config{Muxer: client.Mplex}, topic)
	}
	// Vanish, and come back with the same key.
	gone := harness.Connect(t, tunnel.address)
	rawFilter(t, gone, 200, rawSubscribe, rawShard0, rawNews)
	tunnel.frozen.Store(true)
	wsTunnel.frozen.Store(true)
	back := harness.Connect(t, node.TCP, libp2p.Identity(gone.Peerstore().PrivKey(gone.ID())))
	rawFilter(t, back, 200, rawPing, "")
	rawPublish(t, back, rawShard0, rawMessage(rawNews, "to the new connection"))
	wantPayloads(t, back, "to the new connection")

	// Stay connected, and never read a push.
	deaf := harness.Connect(t, node.TCP, looping())
	deaf.SetStreamHandler(harness.FilterPush, func(network.Stream) { <-t.Context().Done() })
	rawFilter(t, deaf, 200, rawSubscribe, rawShard0, rawChat)
	for range 20 {
		rawPublish(t, back, rawShard0, sizedMessage(100<<10))
	}
	harness.Eventually(t, "the deaf peer to be cut off", func() bool { return !deaf.IsConnected() })
	harness.Eventually(t, "the log to name the reason", func() bool { return strings.Contains(node.Stderr(), "reason=stalled") })
	wantService(t, node)
	back.HangUp()

	var after []float64
	defer func() { t.Logf("held %v at first and %v at last", before, after) }()
	harness.Eventually(t, "the node to let go", func() bool {
		after = holdings(t, node)
		const slack = 3 // for the scrape itself
		return after[0] <= before[0]+slack && after[1] <= before[1]+slack && slices.Equal(after[2:], before[2:])
	})
}

// gather starts a crowd of subscribers, and returns what waits for its next line.
func gather(t *testing.T, program, node string, peers int) (wantLine func(string)) {
	t.Helper()
	crowd := exec.CommandContext(t.Context(), program, "--node", node, "--peers", strconv.Itoa(peers), "--pubsub-topic", rawShard0, "--content-topic", rawChat)
	crowd.Stderr = os.Stderr
	output, err := crowd.StdoutPipe()
	wantNoError(t, err)
	wantNoError(t, crowd.Start())
	t.Cleanup(func() { _ = crowd.Wait() }) // its lines have told how it went
	lines := make(chan string, 2)
	go func() {
		defer close(lines)
		for scanner := bufio.NewScanner(output); scanner.Scan(); {
			lines <- scanner.Text()
		}
	}()
	return func(want string) {
		t.Helper()
		if got := harness.Receive(t, lines, want); got != want {
			t.Fatalf("the crowd says %q, want %q", got, want)
		}
	}
}

// It runs alone, since libp2p gives the last of the handshakes only 15 s.
func TestAllPeersReturnAtOnceAfterARestart(t *testing.T) {
	const peers = 400
	program := filepath.Join(t.TempDir(), "crowd")
	if output, err := exec.Command("go", "build", "-o", program, "./internal/crowd").CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	node := harness.Serve(t)
	address := node.TCP // which works again only if the key has lasted
	for round := range 2 {
		if round > 0 {
			node = node.Again(t)
		}
		wantLine := gather(t, program, address, peers)
		wantLine("subscribed")
		rawPublish(t, harness.Connect(t, address), rawShard0, rawMessage(rawChat, "just before the end"))
		if code := node.Terminate(t); code != 0 {
			t.Fatalf("exit code %d", code)
		}
		wantLine(fmt.Sprintf("%d had one push, and 0 none", peers))
	}
}

func TestMemoryStaysUnderTheTotalWhenEverySubscriberStalls(t *testing.T) {
	t.Parallel()
	const peers, topics, total = 200, 50, 32 << 20
	node := harness.Serve(t, "--store", "off", "--rate-limit", "off", "--max-queue-size", strconv.Itoa(total), "--push-timeout", "1h")
	tunnel := newFreezer(t, node.TCP)
	for i := range peers {
		config := client.Config{Muxer: []client.Muxer{client.Yamux, client.Mplex}[i%2], OnePushPerStream: i%4 < 2}
		mustDialSubscriber(t, tunnel.address, config, strconv.Itoa(i%topics))
	}
	tunnel.frozen.Store(true)

	publisher, payload := harness.Connect(t, node.TCP), strings.Repeat("x", 149<<10)
	liveHeap := func(metrics prometheus.Gatherer) float64 {
		return harness.Metric(t, metrics, "go_memstats_next_gc_bytes") / (1 + harness.Metric(t, metrics, "go_gc_gogc_percent")/100)
	}
	idle, most := liveHeap(node.Metrics(t)), 0.0
	for i := range 30 * topics { // 220 MiB, and no peer's own budget is reached
		rawPublish(t, publisher, rawShard0, rawMessage(strconv.Itoa(i%topics), payload))
		if i%20 == 0 {
			metrics := node.Metrics(t)
			most = max(most, liveHeap(metrics)-idle)
			if queued := harness.Metric(t, metrics, "wakurouter_queued_bytes"); queued > total {
				t.Fatalf("%.0f bytes are queued", queued)
			}
		}
	}
	t.Logf("the live heap grew by at most %.1f MiB", most/(1<<20))
	if cut := harness.Metric(t, node.Metrics(t), "wakurouter_cut_off_total", "memory_pressure"); cut == 0 || most < total/4 || most > total*1.5 {
		t.Errorf("%.0f peers were cut off, and the live heap grew by %.0f bytes", cut, most)
	}
	wantService(t, node)
}
