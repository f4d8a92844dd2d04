package bench

import (
	"context"
	"crypto/rand"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/wakurouter/wakurouter/test/internal/harness"
)

// returning is how many peers dial at a time. They share the node's cores, and more would only wait for those.
const returning = 200

// BenchmarkRestart stops a node under its browsers, starts it again and publishes one message.
// The browsers connect and ask nothing, and each must get that message once.
//
//	go test ./test/bench -run - -bench Restart -benchtime 1x -peers 15000
func BenchmarkRestart(b *testing.B) {
	for b.Loop() {
		dataDir, flags := b.TempDir(), []string{"--max-connections", strconv.Itoa(*peerCount + 1)}
		c := &crowd{b: b, node: startProgram(b, harness.Binary(b), dataDir, flags...)}
		keys := make([]crypto.PrivKey, *peerCount)
		c.inParallel(len(keys), returning, func(ctx context.Context, i int) (err error) {
			if keys[i], _, err = crypto.GenerateSecp256k1Key(rand.Reader); err != nil {
				return err
			}
			conn, err := c.dialByMplex(ctx, keys[i])
			if err != nil {
				return err
			}
			return conn.Subscribe(ctx, pubsubTopic, topicOf(0))
		})
		_, residentBefore := c.node.usage(b)

		signalled := time.Now()
		check(b, c.node.command.Process.Signal(syscall.SIGTERM))
		check(b, c.node.command.Wait())
		stopped := time.Since(signalled)
		c.node = startProgram(b, harness.Binary(b), dataDir, flags...)
		ready := time.Since(signalled)
		check(b, c.publisher()(b.Context(), 0))
		c.inParallel(len(keys), returning, func(ctx context.Context, i int) error {
			_, err := c.dialByMplex(ctx, keys[i])
			return err
		})
		c.await(len(keys))
		received := time.Since(signalled)
		cpu, residentAfter := c.node.usage(b)
		c.node.stop()
		c.leave()

		for unit, value := range (figures{
			"s-to-stopped": stopped.Seconds(), "s-to-ready": ready.Seconds(), "s-to-received": received.Seconds(), "cpu-s": cpu.Seconds(),
			"MiB-before": float64(residentBefore) / (1 << 20), "MiB-after": float64(residentAfter) / (1 << 20), "ns/op": 0,
		}) {
			b.ReportMetric(value, unit)
		}
	}
}
