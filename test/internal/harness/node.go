package harness

import (
	"context"
	"testing"

	"github.com/wakurouter/wakurouter/supervisor"
)

// Embed starts a node inside the test, and shuts it down afterwards. Unless the
// config says otherwise, its Addrs are a TCP and then a WebSocket port on loopback.
func Embed(t testing.TB, config supervisor.Config) *supervisor.Node {
	t.Helper()
	if config.Network.Listen == nil && config.Network.Host == nil {
		config.Network.Listen = []string{"/ip4/127.0.0.1/tcp/0", "/ip4/127.0.0.1/tcp/0/ws"}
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
