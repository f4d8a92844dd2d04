//go:build unix

// Package fleet tests several real processes together.
package fleet

import (
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport/client"
)

func TestMain(m *testing.M) { harness.Main(m) }

const (
	pubsubTopic  = "/waku/2/rs/0/3"
	contentTopic = "/fleet/1/chat/proto"
)

// member is a node that keeps its key and its port across restarts.
type member struct {
	*harness.Served
	flags []string
}

func (m *member) start(t testing.TB) {
	t.Helper()
	m.Served = m.Again(t, m.flags...)
}

// startFleet starts nodes that each name every other in each of the peer flags.
func startFleet(t testing.TB, count int, peerFlags []string, flags ...string) []*member {
	t.Helper()
	members := make([]*member, count)
	for i := range members { // a first run gives each its address
		members[i] = &member{Served: harness.Serve(t, "--store", "off"), flags: slices.Clone(flags)}
	}
	for _, m := range members {
		for _, other := range members {
			for _, flag := range peerFlags {
				if other != m {
					m.flags = append(m.flags, flag, other.TCP)
				}
			}
		}
		m.Terminate(t)
		m.start(t)
	}
	awaitMesh(t, members)
	return members
}

// awaitMesh returns once a message from each node has been pushed by all.
func awaitMesh(t testing.TB, members []*member) {
	t.Helper()
	const probeTopic = "/fleet/1/probe/proto"
	var conns []*client.Conn
	var inboxes []*inbox
	for _, m := range members {
		in := newInbox()
		conn := dial(t, m.TCP, client.Config{OnMessage: in.add})
		defer conn.Close()
		must(t, conn.Subscribe(t.Context(), pubsubTopic, probeTopic))
		conns, inboxes = append(conns, conn), append(inboxes, in)
	}
	for _, conn := range conns {
		var sent []messages.Hash
		harness.Eventually(t, "the relay mesh to form", func() bool {
			entry, err := conn.Publish(t.Context(), pubsubTopic, &messages.WakuMessage{ContentTopic: probeTopic, Payload: []byte("?"), Ephemeral: true})
			if err == nil {
				sent = append(sent, messages.Hash(entry.Hash))
			}
			return !slices.ContainsFunc(inboxes, func(in *inbox) bool { return in.missing(sent) == len(sent) })
		})
	}
	for _, conn := range conns {
		must(t, conn.Unsubscribe(t.Context(), pubsubTopic, probeTopic))
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func dial(t testing.TB, address string, config client.Config) *client.Conn {
	t.Helper()
	conn, err := client.Dial(t.Context(), address, config)
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

// historyOf returns the hashes that a node has stored, in its order.
func historyOf(t testing.TB, address string) (hashes []messages.Hash, err error) {
	conn := dial(t, address, client.Config{})
	defer conn.Close()
	for entry, err := range conn.History(t.Context(), &messages.Query{Forward: true}) {
		if err != nil {
			return nil, err
		}
		hashes = append(hashes, messages.Hash(entry.Hash))
	}
	return hashes, nil
}

func get(t testing.TB, url string) (status int, body string) {
	t.Helper()
	response, err := http.Get(url)
	must(t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	must(t, err)
	return response.StatusCode, string(text)
}

func isHealthy(t testing.TB, node *harness.Served) bool {
	status, _ := get(t, strings.TrimSuffix(node.HTTP, "/")+"/health")
	return status == http.StatusOK
}

// metric sums the series whose name and labels start with the prefix.
func metric(t testing.TB, node *harness.Served, prefix string) (sum float64) {
	t.Helper()
	_, page := get(t, strings.TrimSuffix(node.HTTP, "/")+"/metrics")
	for line := range strings.Lines(page) {
		if fields := strings.Fields(line); strings.HasPrefix(line, prefix) {
			value, err := strconv.ParseFloat(fields[len(fields)-1], 64)
			must(t, err)
			sum += value
		}
	}
	return sum
}
