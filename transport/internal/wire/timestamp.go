package wire

import (
	"math"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/wakurouter/wakurouter/messages"
)

// Until 2022 a message kept its timestamp in field 4, as a double of seconds.
// Filter beta1, lightpush beta1 and relay carry both forms under one id.
const oldTimestampField = 4

// Modernize returns a freshly decoded message as a node carries it: cleaned, and
// with an old timestamp moved to today's field. It may change m.
func Modernize(m *messages.WakuMessage) *messages.WakuMessage {
	if m == nil || len(m.ProtoReflect().GetUnknown()) == 0 {
		return Clean(m)
	}
	var kept []byte
	for f := range fieldsOf(m.ProtoReflect().GetUnknown()) {
		if f.number != oldTimestampField || f.kind != protowire.Fixed64Type {
			kept = append(kept, f.encoded...)
		} else if bits, _ := protowire.ConsumeFixed64(f.value); m.Timestamp == 0 {
			m.Timestamp = SecondsToNanos(math.Float64frombits(bits))
		}
	}
	m.ProtoReflect().SetUnknown(kept)
	return Clean(m)
}

// AppendOldTimestamp adds field 4 to an encoded message, for clients that know
// only that form. The others skip it.
func AppendOldTimestamp(encoded []byte, m *messages.WakuMessage) []byte {
	if m.GetTimestamp() == 0 {
		return encoded
	}
	encoded = protowire.AppendTag(encoded, oldTimestampField, protowire.Fixed64Type)
	return protowire.AppendFixed64(encoded, math.Float64bits(NanosToSeconds(m.GetTimestamp())))
}

// NanosToSeconds converts a Unix time for the dialects that send a double.
func NanosToSeconds(nanos int64) float64 {
	return float64(nanos/1e9) + float64(nanos%1e9)/1e9
}

// SecondsToNanos is the reverse of NanosToSeconds, to the microsecond that a
// double can hold. What is not a positive time is zero, and it saturates.
func SecondsToNanos(seconds float64) int64 {
	switch {
	case math.IsNaN(seconds) || seconds <= 0:
		return 0
	case seconds >= math.MaxInt64/1_000_000_000:
		return math.MaxInt64
	}
	whole, fraction := math.Modf(seconds)
	return int64(whole)*1e9 + int64(math.Round(fraction*1e6))*1e3
}
