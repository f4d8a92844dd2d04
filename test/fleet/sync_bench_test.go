//go:build unix

package fleet

import (
	"context"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/messages"
)

var archived = flag.Int("archived", 1_000_000, "messages on each side in BenchmarkSync")

func cpuTime() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // it cannot fail for the process itself
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// meter is a proxy that counts bytes, both ways.
type meter struct {
	bytes atomic.Int64
	cut   atomic.Pointer[net.Conn]
}

func (m *meter) Write(p []byte) (int, error) {
	m.bytes.Add(int64(len(p)))
	return len(p), nil
}

func (m *meter) before(b *testing.B, node string) (address string) {
	listener, err := net.Listen("tcp4", "127.0.0.1:0")
	must(b, err)
	b.Cleanup(func() { _ = listener.Close() })
	parts := strings.Split(node, "/")
	go func() {
		for {
			in, err := listener.Accept()
			if err != nil {
				return
			}
			out, err := net.Dial("tcp4", parts[2]+":"+parts[4])
			if m.cut.Store(&in); err != nil {
				_ = in.Close()
				continue
			}
			for from, to := range map[net.Conn]net.Conn{in: out, out: in} {
				go func() {
					_, _ = io.Copy(to, io.TeeReader(from, m))
					_ = to.Close()
				}()
			}
		}
	}()
	return fmt.Sprintf("/ip4/127.0.0.1/tcp/%d/p2p/%s", listener.Addr().(*net.TCPAddr).Port, parts[6])
}

// BenchmarkSync reports the cost of a comparison at a reconnection, of both nodes together and with the handshake.
func BenchmarkSync(b *testing.B) {
	const batch, span = 100_000, 20 * 24 * time.Hour
	follower, source := newPair(b)
	random, first := rand.New(rand.NewPCG(1, 1)), time.Now().Add(-time.Hour-span).UnixNano()
	entryAt := func(offset int64, serial int) *messages.Entry {
		m := &messages.WakuMessage{ContentTopic: fmt.Sprintf("/fleet/1/room-%d/proto", serial%200), Payload: fmt.Appendf(nil, "%32d", serial), Timestamp: first + offset}
		return messages.NewEntry(fmt.Sprint("/waku/2/rs/0/", serial%8), m, m.Timestamp)
	}
	original, copied := b.TempDir(), b.TempDir()
	source.useStore(original)
	for done := 0; done < *archived; done += batch {
		var entries []*messages.Entry
		for i := done; i < min(done+batch, *archived); i++ {
			entries = append(entries, entryAt(int64(span)/int64(*archived)*int64(i), i))
		}
		source.put(entries)
	}
	awaitIdle()
	must(b, os.CopyFS(copied, os.DirFS(original)))
	follower.useStore(copied)
	follower.config.CatchUpInterval, source.config.CatchUpInterval = time.Hour, time.Hour
	link := &meter{}
	follower.config.StorePeers = []string{link.before(b, source.address)}
	follower.link.SetDown(true)
	source.config.Network.Peers, source.config.StorePeers = source.config.StorePeers, nil // named, and not followed
	awaitIdle()

	measure := func(b *testing.B, prepare, begin func()) {
		var cpu time.Duration
		var bytes int64
		var requests float64
		for b.Loop() {
			prepare()
			cpu, bytes, requests = cpu-cpuTime(), bytes-link.bytes.Load(), requests-source.metric("sync_exchanges_total", "request")
			began := time.Now().UnixNano()
			for begin(); len(follower.Status().StorePeers) == 0 || follower.Status().StorePeers[0].AgreedAt < began; {
				time.Sleep(20 * time.Millisecond)
			}
			cpu, bytes, requests = cpu+cpuTime(), bytes+link.bytes.Load(), requests+source.metric("sync_exchanges_total", "request")
		}
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(cpu.Seconds()*1000/float64(b.N), "cpu-ms")
		b.ReportMetric(float64(bytes)/1000/float64(b.N), "kB")
		b.ReportMetric(requests/float64(b.N), "requests")
	}
	reconnect := func() { _ = (*link.cut.Load()).Close() }
	startAll(source)
	b.Run("after both start", func(b *testing.B) {
		measure(b, func() {
			if follower.Node != nil {
				must(b, follower.Shutdown(context.Background()))
				must(b, source.Shutdown(context.Background()))
				startAll(source)
			}
		}, func() { startAll(follower) })
	})
	b.Run("nothing missing", func(b *testing.B) { measure(b, func() {}, reconnect) })
	serial := *archived
	b.Run("100 missing", func(b *testing.B) {
		measure(b, func() {
			for range 100 {
				entry := entryAt(random.Int64N(int64(span)), serial)
				_, err := source.Publish(b.Context(), entry.PubsubTopic, entry.Message)
				must(b, err)
				serial++
			}
		}, reconnect)
		if held := follower.metric("catchup_messages_total", "copied"); held != float64(serial-*archived) {
			b.Fatalf("it copied %v of %d", held, serial-*archived)
		}
	})
}

// awaitIdle lets the stores finish compacting.
func awaitIdle() {
	for before := time.Duration(0); cpuTime()-before > 50*time.Millisecond; time.Sleep(time.Second) {
		before = cpuTime()
	}
}
