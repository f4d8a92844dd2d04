package js_test

import (
	"slices"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/test/internal/badlink"
	"github.com/wakurouter/wakurouter/test/internal/harness"
)

// js-waku pings every 10 s, and aborts its connection unless the answer takes under 5 s.
// Each case fills the link for longer than that, behind a proxy that would take it all at once.
func TestSDKKeepsItsConnectionOnASlowLink(t *testing.T) {
	requirePackages(t, "sdk")
	t.Parallel()
	for name, c := range map[string]struct {
		shape badlink.Shape
		// The history is one default page of 140 KiB messages at most, and pushes have 10 KiB.
		stored, pushed int
	}{
		"a page at 1 Mbit":            {badlink.Shape{BitsPerSecond: 1_000_000}, 20, 0},
		"a page at 512 kbit":          {badlink.Shape{BitsPerSecond: 512_000}, 20, 0},
		"pushes at 512 kbit":          {badlink.Shape{BitsPerSecond: 512_000}, 0, 150},
		"both at 256 kbit and 300 ms": {badlink.Shape{BitsPerSecond: 256_000, RoundTrip: 300 * time.Millisecond}, 6, 50},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			node := harness.Serve(t)
			publisher := harness.Connect(t, node.TCP)
			stored, pushed := labels("file", c.stored), labels("message", c.pushed)
			publisher.Publish(t, harness.Topic{Content: files}, stored, 140<<10)

			c.shape.Buffer = 4 << 20
			link := badlink.To(t, node.WS, c.shape)
			client := startClient(t, "sdk", link.Addr, "0")
			client.do(t, command{Op: "subscribe", Topic: chat})
			connections := client.do(t, command{Op: "connections"})
			publisher.Publish(t, harness.Topic{Content: chat}, pushed, 10<<10)
			expect(t, client.do(t, command{Op: "history", Topic: files}), stored)
			expect(t, client.do(t, command{Op: "receive", Count: len(pushed)}), pushed)
			if now := client.do(t, command{Op: "connections"}); link.Connections() != 1 || len(now) != 1 || !slices.Equal(now, connections) {
				t.Errorf("the link carried %d connections; the client began with %v and ends with %v", link.Connections(), connections, now)
			}
		})
	}
}
