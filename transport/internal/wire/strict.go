package wire

import (
	"math"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/wakurouter/wakurouter/messages"
)

// The fields of a WakuMessage that nwaku reads into something narrower than a varint.
const versionField, ephemeralField = 3, 31

const metaField = 11

// SuitsNwaku reports whether nwaku decodes an encoded message that Go does. It
// takes no group, no varint that is longer than need be, and no number out of range.
func SuitsNwaku(message []byte) bool {
	return allSuit(message, func(f field) bool {
		if f.kind == protowire.VarintType {
			value, _ := protowire.ConsumeVarint(f.value)
			if f.number == versionField && value > math.MaxUint32 || f.number == ephemeralField && value > 1 {
				return false
			}
		}
		return f.isPlain()
	})
}

// NoNodeTakes reports whether every implementation rejects an encoded message, so that no honest
// peer can have passed it on: it is cut short or malformed, or its meta is too long.
func NoNodeTakes(message []byte) bool {
	rest, meta := message, 0
	for f := range fieldsOf(message) {
		if rest = rest[len(f.encoded):]; f.number == metaField && f.kind == protowire.BytesType {
			meta = len(f.value)
		}
	}
	if tag, size := protowire.ConsumeVarint(rest); size > 0 && (tag>>3 == 0 || tag>>3 > math.MaxInt32) {
		return false // nwaku reads on past a field number that protobuf does not have
	}
	return len(rest) > 0 || meta > messages.MaxMetaSize
}
