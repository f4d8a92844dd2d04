package wire

import (
	"bytes"
	"encoding/binary"
	"math"
	"runtime"
	"testing"
	"testing/iotest"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
)

func TestALengthPrefixAloneAllocatesLittle(t *testing.T) {
	claim := append(binary.AppendUvarint(nil, MaxPageFrame), "only this"...)
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	_, err := ReadFrame(bytes.NewReader(claim), MaxPageFrame)
	runtime.ReadMemStats(&after)
	if allocated := after.TotalAlloc - before.TotalAlloc; allocated > MaxPageFrame/16 || messages.AsFailure(err).GetReason() != "frame is truncated" {
		t.Errorf("%d bytes allocated, and the error is %v", allocated, err)
	}
}

func FuzzReadFrame(f *testing.F) {
	for _, seed := range [][]byte{{}, {0}, {0x80}, {3, 1, 2}, {1, 2, 3}, {0xff, 0xff, 0xff, 0xff, 0xff, 1}, Frame(make([]byte, 9000)), Frame(make([]byte, 10_001))} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		const limit = 10_000
		source := bytes.NewReader(input)
		frame, err := ReadFrame(iotest.HalfReader(source), limit)
		length, prefix := binary.Uvarint(input)
		whole := prefix > 0 && prefix <= binary.MaxVarintLen32 && length <= limit && int(length) <= len(input)-prefix
		if whole != (err == nil) {
			t.Fatalf("whole is %v, and the error is %v", whole, err)
		}
		if end := prefix + int(length); whole && (!bytes.Equal(frame, input[prefix:end]) || source.Len() != len(input)-end) {
			t.Fatalf("read %x and left %d bytes", frame, source.Len())
		}
	})
}

func FuzzModernize(f *testing.F) {
	for _, seconds := range []float64{1620000000.25, -1, math.NaN(), math.Inf(1), 1e300} {
		f.Add(binary.LittleEndian.AppendUint64([]byte{0x0a, 1, 'x', 0x21}, math.Float64bits(seconds)))
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		m := &messages.WakuMessage{}
		if proto.Unmarshal(input, m) != nil {
			return
		}
		before := m.Timestamp
		if after := Modernize(m).Timestamp; before != 0 && after != before || before == 0 && after < 0 {
			t.Fatalf("timestamp %d became %d", before, after)
		}
		encoded, _ := proto.Marshal(m)
		again := &messages.WakuMessage{}
		if err := proto.Unmarshal(AppendOldTimestamp(encoded, m), again); err != nil || !proto.Equal(Modernize(again), m) {
			t.Fatalf("%v came back as %v, %v", m, again, err)
		}
	})
}
