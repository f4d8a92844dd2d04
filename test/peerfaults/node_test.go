// Package peerfaults runs the real program against peers that vanish, stall or
// never finish, and checks that they leave nothing behind and hurt nobody.
package peerfaults

import (
	"bufio"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport/client"
)

const (
	shard = "/waku/2/rs/0/0"
	chat  = "/app/1/chat/proto"
	// spare allows for the connections of metric scrapes.
	spare = 4
)

func TestMain(m *testing.M) { harness.Main(m) }

type node struct {
	*harness.Served
	publisher subscriber
	published int
	// idle is the metrics with only the publisher connected.
	idle metrics
}

func serve(t *testing.T, flags ...string) *node {
	t.Helper()
	n := &node{Served: harness.Serve(t, append(flags, "--store", "off", "--rate-limit", "off")...)}
	n.publisher = connect(t, n.TCP, client.Config{})
	n.idle = n.scrape(t)
	return n
}

// subscriber hears the numbers of the messages that publish sends.
type subscriber struct {
	*client.Conn
	heard chan uint32
}

func tryConnect(t *testing.T, address string, config client.Config) (subscriber, error) {
	heard := make(chan uint32, 4096)
	config.OnMessage = func(entry *messages.Entry) { heard <- entry.Message.Version }
	conn, err := client.Dial(t.Context(), address, config)
	if err == nil {
		t.Cleanup(func() { _ = conn.Close() })
	}
	return subscriber{conn, heard}, err
}

func connect(t *testing.T, address string, config client.Config) subscriber {
	t.Helper()
	s, err := tryConnect(t, address, config)
	check(t, err)
	return s
}

func subscribe(t *testing.T, address string, config client.Config) subscriber {
	t.Helper()
	s := connect(t, address, config)
	check(t, s.Subscribe(t.Context(), shard, chat))
	return s
}

// publish sends the next numbered message, and waits until the listeners have it.
func (n *node) publish(t *testing.T, size int, listeners ...subscriber) {
	t.Helper()
	n.published++
	_, err := n.publisher.Publish(t.Context(), shard, &messages.WakuMessage{ContentTopic: chat, Version: uint32(n.published), Payload: make([]byte, size)})
	check(t, err)
	for _, s := range listeners {
		if got := harness.Receive(t, s.heard, "a push"); int(got) != n.published {
			t.Fatalf("got message %d, want %d", got, n.published)
		}
	}
}

// metrics has each series under its name with labels, and their sum under the name.
type metrics map[string]float64

func (n *node) scrape(t *testing.T) metrics {
	t.Helper()
	response, err := http.Get(strings.TrimSuffix(n.HTTP, "/") + "/metrics")
	check(t, err)
	defer response.Body.Close()
	m := metrics{}
	for lines := bufio.NewScanner(response.Body); lines.Scan(); {
		series, text, _ := strings.Cut(lines.Text(), " ")
		if value, err := strconv.ParseFloat(text, 64); err == nil {
			name, _, _ := strings.Cut(series, "{")
			m[name] += value
			m[series] = value
		}
	}
	return m
}

func (n *node) await(t *testing.T, series string, want int) {
	t.Helper()
	harness.Eventually(t, fmt.Sprint(series, " to be ", want), func() bool { return n.scrape(t)[series] == float64(want) })
}

// awaitIdle waits until the node holds no more than before any peer came.
func (n *node) awaitIdle(t *testing.T) {
	t.Helper()
	for _, series := range []string{"wakurouter_connections", "wakurouter_actors", "wakurouter_criteria", "wakurouter_queued_bytes"} {
		n.await(t, series, int(n.idle[series]))
	}
	for _, series := range []string{"process_open_fds", "go_goroutines"} {
		harness.Eventually(t, series+" to fall back", func() bool { return n.scrape(t)[series] <= n.idle[series]+spare })
	}
}

// eachKind gives the ways in which a client can take pushes.
func eachKind() []client.Config {
	return []client.Config{
		{Muxer: client.Yamux}, {Muxer: client.Yamux, OnePushPerStream: true},
		{Muxer: client.Mplex}, {Muxer: client.Mplex, OnePushPerStream: true},
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
