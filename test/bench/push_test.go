//go:build unix

// Package bench measures what a push costs the server. The peers are stock
// go-libp2p hosts in a second process, so the CPU time of this one is the
// server's alone, and -cpuprofile shows where it goes.
//
//	go test ./test/bench -bench Push -benchtime 3s
package bench

import (
	"flag"
	"runtime"
	"syscall"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/messages"
)

const (
	pubsubTopic  = "/waku/2/rs/0/0"
	contentTopic = "/bench/1/push/proto"
	payloadSize  = 1 << 10
	warmUpRounds = 3
)

var peerCount = flag.Int("peers", 1000, "number of subscribed peers")

type scenario struct {
	name string
	// burst is the number of messages published before any has to arrive.
	burst int
	// agent tells the node how the peers take pushes.
	agent string
}

// BenchmarkPush runs each scenario on the plain baseline and then on the node.
// An iteration publishes a burst and waits until every peer has all of it.
func BenchmarkPush(b *testing.B) {
	for _, s := range []scenario{
		{"single", 1, "light-peer"}, {"burst", 16, "light-peer"}, {"looping", 16, "js-waku"},
		{"single-unknown", 1, "unknown"}, {"burst-unknown", 16, "unknown"},
	} {
		var plain float64
		b.Run(s.name+"/plain", func(b *testing.B) { plain = measure(b, s, startPlain(b)) })
		b.Run(s.name+"/node", func(b *testing.B) {
			if node := measure(b, s, startNode(b)); plain > 0 {
				b.ReportMetric(node/plain, "of-plain")
			}
		})
	}
}

// measure returns the server's CPU time for each push, in microseconds.
func measure(b *testing.B, s scenario, server server) float64 {
	empty := liveBytes()
	peers := startPeers(b, server.address, s.agent, *peerCount)
	round := func() {
		for range s.burst {
			server.publish(&messages.WakuMessage{ContentTopic: contentTopic, Payload: make([]byte, payloadSize), Timestamp: time.Now().UnixNano()})
		}
		peers.await(b, s.burst**peerCount)
	}
	for range warmUpRounds {
		round()
	}
	perPeer := float64(liveBytes()-empty) / float64(*peerCount)
	peers.takeP99(b)

	before := cpuTime(b)
	for b.Loop() {
		round()
	}
	perPush := float64((cpuTime(b) - before).Microseconds()) / float64(b.N*s.burst**peerCount)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(perPush, "cpu-us/push")
	b.ReportMetric(peers.takeP99(b).Seconds()*1000, "p99-ms")
	b.ReportMetric(perPeer/1024, "live-KiB/peer")
	return perPush
}

func cpuTime(b *testing.B) time.Duration {
	var usage syscall.Rusage
	check(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// liveBytes is the heap and stacks in use. The second collection empties pools.
func liveBytes() int64 {
	runtime.GC()
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc + stats.StackInuse)
}

func check(b *testing.B, err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}
