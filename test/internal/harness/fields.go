package harness

import (
	"testing"

	"google.golang.org/protobuf/encoding/protowire"
)

// Fields is a protobuf message built or read by field number, so that tests
// follow the specs' tables and not our generated code.
type Fields []byte

// Bytes adds a length-delimited field.
func (f Fields) Bytes(number protowire.Number, value []byte) Fields {
	return protowire.AppendBytes(protowire.AppendTag(f[:len(f):len(f)], number, protowire.BytesType), value)
}

// Text adds a string field for each value.
func (f Fields) Text(number protowire.Number, values ...string) Fields {
	for _, value := range values {
		f = f.Bytes(number, []byte(value))
	}
	return f
}

// Uint adds a varint field.
func (f Fields) Uint(number protowire.Number, value uint64) Fields {
	return protowire.AppendVarint(protowire.AppendTag(f[:len(f):len(f)], number, protowire.VarintType), value)
}

// Fixed64 adds an eight-byte field.
func (f Fields) Fixed64(number protowire.Number, value uint64) Fields {
	return protowire.AppendFixed64(protowire.AppendTag(f[:len(f):len(f)], number, protowire.Fixed64Type), value)
}

// All returns each occurrence of a field as it is on the wire, less its tag and length.
func (f Fields) All(number protowire.Number) (values []Fields) {
	for len(f) > 0 {
		n, kind, tagSize := protowire.ConsumeTag(f)
		if tagSize < 0 {
			return values
		}
		size := protowire.ConsumeFieldValue(n, kind, f[tagSize:])
		if size < 0 {
			return values
		}
		value := f[tagSize : tagSize+size]
		if kind == protowire.BytesType {
			value, _ = protowire.ConsumeBytes(value)
		}
		if n == number {
			values = append(values, value)
		}
		f = f[tagSize+size:]
	}
	return values
}

// Get returns a field that must be physically present, once.
func (f Fields) Get(t testing.TB, number protowire.Number) Fields {
	t.Helper()
	values := f.All(number)
	if len(values) != 1 {
		t.Fatalf("field %d occurs %d times in %.200x", number, len(values), []byte(f))
	}
	return values[0]
}

// GetUint is Get for a varint.
func (f Fields) GetUint(t testing.TB, number protowire.Number) uint64 {
	t.Helper()
	value, _ := protowire.ConsumeVarint(f.Get(t, number))
	return value
}

// Frame returns the message behind its length.
func (f Fields) Frame() []byte { return protowire.AppendBytes(nil, f) }
