package js_test

import (
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport"
)

func TestSDKOnACallersHostOutlivesItsNode(t *testing.T) {
	requirePackages(t, "sdk")
	t.Parallel()
	host := harness.NewHost(t, func(config *libp2p.Config) error {
		config.ListenAddrs = nil
		return config.Apply(libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0/ws"), transport.HostOptions(transport.Config{}))
	})
	config := supervisor.Config{DataDir: t.TempDir(), Cluster: messages.Cluster{ID: 7}, Network: transport.Config{Host: host}}
	node := harness.Embed(t, config)
	c := startClient(t, "sdk", node.Addrs()[0], "7")
	c.do(t, command{Op: "subscribe", Topic: chat})
	connections := c.do(t, command{Op: "connections"})
	for _, label := range labels("node", 3) {
		message := &messages.WakuMessage{ContentTopic: chat, Payload: []byte(label), Timestamp: time.Now().UnixNano()}
		if _, err := node.Publish(t.Context(), "", message); err != nil {
			t.Fatal(err)
		}
		expect(t, c.do(t, command{Op: "receive", Count: 1}), []string{label})
		if err := node.Shutdown(t.Context()); err != nil {
			t.Fatal(err)
		}
		node = harness.Embed(t, config)
	}
	expect(t, c.do(t, command{Op: "connections"}), connections)
}
