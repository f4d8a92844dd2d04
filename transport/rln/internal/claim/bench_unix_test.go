//go:build unix

package claim

import (
	"fmt"
	"syscall"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/test/rlntest"
)

func cpuNanoseconds(b *testing.B) int64 {
	var usage syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
		b.Fatal(err)
	}
	return usage.Utime.Nano() + usage.Stime.Nano()
}

// BenchmarkVerify also gives CPU time, which other work on the machine changes little.
func BenchmarkVerify(b *testing.B) {
	for _, size := range []int{1 << 10, 150_000} {
		b.Run(fmt.Sprint(size, " bytes"), func(b *testing.B) {
			key, m := testKey(b), proto.CloneOf(hello)
			m.Payload = make([]byte, size)
			rlntest.Witness{Root: 1<<63 - 1}.Attach(m)
			b.ReportAllocs()
			began := cpuNanoseconds(b)
			for b.Loop() {
				c, err := Decode(m.RateLimitProof)
				if err != nil || c.Verify(key, m) != nil {
					b.Fatal("the proof fails")
				}
			}
			b.ReportMetric(float64(cpuNanoseconds(b)-began)/float64(b.N)/1e3, "cpu-µs/op")
		})
	}
}
