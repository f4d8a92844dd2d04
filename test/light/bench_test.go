package light_test

import (
	"runtime"
	"testing"

	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport/client"
)

// BenchmarkSubscribedConn reports what each idle subscriber costs its own
// process. Run it with -benchtime 1000x.
func BenchmarkSubscribedConn(b *testing.B) {
	node := harness.Serve(b, "--store", "off", "--rate-limit", "off")
	for _, muxer := range []client.Muxer{client.Yamux, client.Mplex} {
		b.Run(string(muxer), func(b *testing.B) {
			bytes, goroutines := liveBytes(), runtime.NumGoroutine()
			for b.Loop() {
				must(b, dial(b, node.TCP, client.Config{Muxer: muxer}).Subscribe(b.Context(), "", chat))
			}
			b.ReportMetric((liveBytes()-bytes)/1024/float64(b.N), "KiB/conn")
			b.ReportMetric(float64(runtime.NumGoroutine()-goroutines)/float64(b.N), "goroutines/conn")
		})
	}
}

func liveBytes() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC() // empties the pools
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc + stats.StackInuse)
}
