//go:build linux

// Package fair sets greedy senders beside modest ones, and strangers beside the mailserver.
package fair

import (
	"crypto/rand"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/pebble"
	"github.com/wakurouter/wakurouter/store/postgres"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/test/pgtest"
	"github.com/wakurouter/wakurouter/transport"
)

const (
	shard0 = "/waku/2/rs/0/0"
	chat   = "/app/1/chat/proto"

	// In the namespace of inOwnNetwork, a client that dials one of these also comes from it.
	greedyAddress, otherAddress, loopback = "192.0.2.1", "192.0.2.2", "127.0.0.1"
)

func must[Value any](value Value, err error) Value {
	if err != nil {
		panic(err)
	}
	return value
}

func inOwnNetwork(t *testing.T) bool {
	t.Helper()
	return harness.InOwnNetwork(t, []string{greedyAddress, otherAddress})
}

// at returns a multiaddr or URL with another address in place of loopback.
func at(address, target string) string {
	return strings.NewReplacer(loopback, address, "0.0.0.0", address).Replace(target)
}

// onBothBackends runs a test on each. Every call of open gives an empty archive.
func onBothBackends(t *testing.T, test func(t *testing.T, open func(*testing.T) store.Backend)) {
	t.Parallel()
	t.Run("embedded", func(t *testing.T) { test(t, embedded) })
	t.Run("PostgreSQL", func(t *testing.T) {
		server := pgtest.Start(t, "fsync=off")
		test(t, func(t *testing.T) store.Backend {
			return closing(t, must(postgres.Open(t.Context(), server.NewDatabase(t), postgres.Options{})))
		})
	})
}

func embedded(t *testing.T) store.Backend {
	return closing(t, must(pebble.Open(t.TempDir(), pebble.Options{})))
}

func closing(t *testing.T, backend store.Backend) store.Backend {
	t.Cleanup(func() { _ = backend.Close() })
	return backend
}

func noise(size int) []byte {
	payload := make([]byte, size)
	_, _ = rand.Read(payload) // it never fails
	return payload
}

func message(contentTopic string, size int) *messages.WakuMessage {
	return &messages.WakuMessage{ContentTopic: contentTopic, Payload: noise(size), Timestamp: time.Now().UnixNano()}
}

// publishFrom stands for a transport whose client is at an address.
func publishFrom(t *testing.T, node *supervisor.Node, address, peer string, m *messages.WakuMessage) error {
	_, err := transport.PublishAndWait(t.Context(), node.Service(), &messages.Publish{
		PubsubTopic: shard0, Message: m, Origin: messages.Origin_ORIGIN_LIGHTPUSH, Peer: peer, Address: netip.MustParseAddr(address).AsSlice(),
	})
	return err
}
