//go:build unix

package actors

import (
	"context"
	"fmt"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/messages"
)

// countingLink costs nothing, so that what is measured is the tree.
type countingLink struct {
	peer      string
	delivered *sync.WaitGroup
}

func (l *countingLink) Peer() string             { return l.peer }
func (*countingLink) Context() context.Context   { return context.Background() }
func (*countingLink) Close(messages.CloseReason) {}

func (l *countingLink) Push(pushes []messages.Push) (int, error) {
	l.delivered.Add(-len(pushes))
	return len(pushes), nil
}

func liveHeap() uint64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return stats.HeapAlloc
}

func cpuTime(b *testing.B) time.Duration {
	var usage syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
		b.Fatal(err)
	}
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// BenchmarkTree gives each peer a session and a subscription actor.
func BenchmarkTree(b *testing.B) {
	payload := strings.Repeat("x", 1024)
	for _, peers := range []int{1000, 100_000} {
		for _, burst := range []int{1, 16} {
			b.Run(fmt.Sprintf("peers=%d/burst=%d", peers, burst), func(b *testing.B) {
				f := start(b, Config{})
				var delivered sync.WaitGroup
				before := liveHeap()
				for i := range peers {
					if err := f.trySubscribe(&countingLink{strconv.Itoa(i), &delivered}, chat); err != nil {
						b.Fatal(err)
					}
				}
				perPeer, began := float64(liveHeap()-before)/float64(peers), cpuTime(b)
				for b.Loop() {
					delivered.Add(peers * burst)
					f.publishAll(burst, payload)
					delivered.Wait()
				}
				b.ReportMetric(float64(cpuTime(b)-began)/float64(b.N*peers*burst), "cpu-ns/push")
				b.ReportMetric(perPeer, "B/peer")
			})
		}
	}
}
