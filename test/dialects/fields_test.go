// Package dialects_test speaks every store dialect to the real binary. Its
// bytes come from the specifications' field tables and its socket from stock
// go-libp2p, so it shares no codec with the node.
package dialects_test

import (
	"math"
	"slices"
	"testing"

	"google.golang.org/protobuf/encoding/protowire"
)

func nested(number protowire.Number, parts ...[]byte) []byte {
	return protowire.AppendBytes(protowire.AppendTag(nil, number, protowire.BytesType), slices.Concat(parts...))
}

func text(number protowire.Number, value string) []byte {
	return nested(number, []byte(value))
}

func varint(number protowire.Number, value uint64) []byte {
	return protowire.AppendVarint(protowire.AppendTag(nil, number, protowire.VarintType), value)
}

func sint(number protowire.Number, value int64) []byte {
	return varint(number, protowire.EncodeZigZag(value))
}

func double(number protowire.Number, value float64) []byte {
	return protowire.AppendFixed64(protowire.AppendTag(nil, number, protowire.Fixed64Type), math.Float64bits(value))
}

func float(number protowire.Number, value float32) []byte {
	return protowire.AppendFixed32(protowire.AppendTag(nil, number, protowire.Fixed32Type), math.Float32bits(value))
}

// when returns field only if it is wanted: proto3 leaves zero values out.
func when(wanted bool, field []byte) []byte {
	if !wanted {
		return nil
	}
	return field
}

// field is one occurrence of a field: bytes or a number, by its wire type.
type field struct {
	kind   protowire.Type
	bytes  []byte
	number uint64
}

// fields is a message as it stands on the wire.
type fields map[protowire.Number][]field

func parse(t *testing.T, encoded []byte) fields {
	t.Helper()
	parsed := fields{}
	for len(encoded) > 0 {
		number, kind, size := protowire.ConsumeField(encoded)
		if size < 0 {
			t.Fatalf("not protobuf: %x", encoded)
		}
		value, f := encoded[protowire.SizeTag(number):size], field{kind: kind}
		switch kind {
		case protowire.BytesType:
			f.bytes, _ = protowire.ConsumeBytes(value)
		case protowire.Fixed32Type:
			bits, _ := protowire.ConsumeFixed32(value)
			f.number = uint64(bits)
		case protowire.Fixed64Type:
			f.number, _ = protowire.ConsumeFixed64(value)
		default:
			f.number, _ = protowire.ConsumeVarint(value)
		}
		parsed[number], encoded = append(parsed[number], f), encoded[size:]
	}
	return parsed
}

// get returns a field, or the zero value if it is absent.
func (m fields) get(number protowire.Number) field {
	if len(m[number]) == 0 {
		return field{}
	}
	return m[number][0]
}

// require fails the test unless the fields are physically present.
func (m fields) require(t *testing.T, what string, numbers ...protowire.Number) {
	t.Helper()
	for _, number := range numbers {
		if len(m[number]) == 0 {
			t.Errorf("%s lacks field %d", what, number)
		}
	}
}
