package harness

import (
	"context"
	"fmt"
	"testing"

	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/ports"
)

// Embed starts a node inside the test, and shuts it down afterwards. Unless the
// config says otherwise, its Addrs are a TCP and then a WebSocket port on loopback.
func Embed(t testing.TB, config supervisor.Config) *supervisor.Node {
	t.Helper()
	if config.Network.Listen == nil && config.Network.Host == nil {
		config.Network.Listen = ownAddresses(t)
	}
	node, err := supervisor.Start(t.Context(), config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		ctx, cancel := context.WithTimeout(context.Background(), Patience)
		defer cancel()
		if err := node.Shutdown(ctx); err != nil {
			t.Errorf("shut the node down: %v", err)
		}
	})
	return node
}

// ownAddresses are a TCP and a WebSocket address that a node can return to after a restart.
func ownAddresses(t testing.TB) []string {
	t.Helper()
	return []string{
		fmt.Sprintf("/ip4/127.0.0.1/tcp/%d", ports.Reserve(t)),
		fmt.Sprintf("/ip4/127.0.0.1/tcp/%d/ws", ports.Reserve(t)),
	}
}
