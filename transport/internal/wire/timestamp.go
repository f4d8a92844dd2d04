package wire

import (
	"math"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/wakurouter/wakurouter/messages"
)

// Until 2022 a message kept its timestamp in field 4, as a double of seconds.
// Filter beta1, lightpush beta1 and relay carry both forms under one id.
const oldTimestampField = 4

// Modernize moves an old timestamp of a freshly decoded message to today's
// field, and returns the message. Other unknown fields stay.
func Modernize(m *messages.WakuMessage) *messages.WakuMessage {
	if m == nil || len(m.ProtoReflect().GetUnknown()) == 0 {
		return m
	}
	var kept []byte
	for rest := m.ProtoReflect().GetUnknown(); len(rest) > 0; {
		number, kind, size := protowire.ConsumeField(rest)
		if size < 0 {
			break
		}
		field := rest[:size]
		rest = rest[size:]
		if number != oldTimestampField || kind != protowire.Fixed64Type {
			kept = append(kept, field...)
		} else if bits, _ := protowire.ConsumeFixed64(field[size-8:]); m.Timestamp == 0 {
			m.Timestamp = SecondsToNanos(math.Float64frombits(bits))
		}
	}
	m.ProtoReflect().SetUnknown(kept)
	return m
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
