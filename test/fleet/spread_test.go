//go:build unix

package fleet

import (
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/test/internal/harness"
	"github.com/wakurouter/wakurouter/transport/client"
)

const (
	spreadSubscribers = 1200
	spreadMessages    = 60
	spreadPace        = 100 * time.Millisecond
)

// BenchmarkSpread gives the same subscribers and messages to one, two and three
// nodes, and fails unless the busiest node's CPU falls each time.
func BenchmarkSpread(b *testing.B) {
	busiest := map[int]float64{}
	for nodes := 1; nodes <= 3; nodes++ {
		b.Run(fmt.Sprint("nodes=", nodes), func(b *testing.B) {
			each := measureSpread(b, startFleet(b, nodes, []string{"--peer"}, "--rate-limit", "off"))
			b.ReportMetric(0, "ns/op")
			for i, cpu := range each {
				b.ReportMetric(cpu, fmt.Sprintf("node%d-cpu-ms/message", i+1))
			}
			if before, ran := busiest[nodes-1]; ran && slices.Max(each) >= before {
				b.Errorf("the busiest node takes %.1f ms a message, and took %.1f with one node fewer", slices.Max(each), before)
			}
			busiest[nodes] = slices.Max(each)
		})
	}
}

// measureSpread returns the milliseconds of CPU that each node spends on a message.
func measureSpread(b *testing.B, members []*member) []float64 {
	var pushes atomic.Int64
	var conns []*client.Conn
	for i := range spreadSubscribers {
		conn := dial(b, members[i%len(members)].TCP, client.Config{OnMessage: func(*messages.Entry) { pushes.Add(1) }})
		must(b, conn.Subscribe(b.Context(), pubsubTopic, contentTopic))
		conns = append(conns, conn)
	}
	sent := 0
	publish := func(count int) {
		for pace := time.Tick(spreadPace); count > 0; count-- {
			<-pace
			_, err := conns[sent%len(members)].Publish(b.Context(), pubsubTopic, &messages.WakuMessage{ContentTopic: contentTopic, Payload: make([]byte, 1024)})
			must(b, err)
			sent++
		}
		harness.Eventually(b, "every push", func() bool { return pushes.Load() == int64(sent*spreadSubscribers) })
	}
	cpu := func(m *member) float64 { return 1000 * metric(b, m.Served, "process_cpu_seconds_total") }

	publish(5) // opens the push streams
	each := make([]float64, len(members))
	for i, m := range members {
		each[i] = cpu(m)
	}
	for b.Loop() {
		publish(spreadMessages)
	}
	for i, m := range members {
		each[i] = (cpu(m) - each[i]) / float64(b.N*spreadMessages)
	}
	return each
}
