package wire

import (
	"iter"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/wakurouter/wakurouter/messages"
)

// Go's protobuf carries along whatever it does not understand, and other decoders
// are less forgiving. js-waku reads a field that it knows as the type that it
// expects, whatever the tag says, and loses its place in a padded number. nwaku
// refuses groups. One such message would cost a client its page or its push stream.

// lastProofField ends the fields of a RateLimitProof, which are all bytes.
const lastProofField = 7

// Clean returns m if every client can decode it, and else a copy without the
// unknown fields and the proof on which one would fail. The hash covers neither.
// Every message that leaves in protobuf goes through it.
func Clean(m *messages.WakuMessage) *messages.WakuMessage {
	if m == nil || len(m.RateLimitProof) == 0 && len(m.ProtoReflect().GetUnknown()) == 0 {
		return m
	}
	unknown, proof := m.ProtoReflect().GetUnknown(), m.RateLimitProof
	if allSuit(unknown, suitsMessage) && allSuit(proof, suitsProof) {
		return m
	}
	clean := &messages.WakuMessage{
		Payload: m.Payload, ContentTopic: m.ContentTopic, Version: m.Version, Timestamp: m.Timestamp, Meta: m.Meta, Ephemeral: m.Ephemeral,
	}
	if allSuit(proof, suitsProof) {
		clean.RateLimitProof = proof
	}
	var kept []byte
	for f := range fieldsOf(unknown) {
		if suitsMessage(f) {
			kept = append(kept, f.encoded...)
		}
	}
	clean.ProtoReflect().SetUnknown(kept)
	return clean
}

// suitsMessage judges an unknown field. One with a known number has the wrong type.
func suitsMessage(f field) bool {
	if f.number == oldTimestampField {
		return f.isPlain() && f.kind == protowire.Fixed64Type
	}
	return f.isPlain() && (*messages.WakuMessage)(nil).ProtoReflect().Descriptor().Fields().ByNumber(f.number) == nil
}

func suitsProof(f field) bool {
	return f.isPlain() && (f.number > lastProofField || f.kind == protowire.BytesType)
}

// allSuit reports whether encoded is whole fields, each of which suits.
func allSuit(encoded []byte, suits func(field) bool) bool {
	left := len(encoded)
	for f := range fieldsOf(encoded) {
		if !suits(f) {
			return false
		}
		left -= len(f.encoded)
	}
	return left == 0
}

// field is one field of an encoded message.
type field struct {
	number protowire.Number
	kind   protowire.Type
	// encoded is all of it, and value what follows its tag and any length.
	encoded, value []byte
}

// fieldsOf yields the fields up to the first that is malformed or cut short.
func fieldsOf(encoded []byte) iter.Seq[field] {
	return func(yield func(field) bool) {
		for rest := encoded; len(rest) > 0; {
			number, kind, size := protowire.ConsumeField(rest)
			if size < 0 {
				return
			}
			_, _, tagSize := protowire.ConsumeTag(rest)
			f := field{number: number, kind: kind, encoded: rest[:size], value: rest[tagSize:size]}
			if kind == protowire.BytesType {
				f.value, _ = protowire.ConsumeBytes(f.value)
			}
			if !yield(f) {
				return
			}
			rest = rest[size:]
		}
	}
}

// isPlain reports whether the field is no group, and is in its shortest form.
func (f field) isPlain() bool {
	size := len(f.value)
	switch f.kind {
	case protowire.VarintType:
		value, _ := protowire.ConsumeVarint(f.value)
		size = protowire.SizeVarint(value)
	case protowire.BytesType:
		size = protowire.SizeBytes(size)
	case protowire.StartGroupType, protowire.EndGroupType:
		return false
	case protowire.Fixed32Type, protowire.Fixed64Type:
	}
	return f.number.IsValid() && len(f.encoded) == protowire.SizeTag(f.number)+size
}
