package wire

import (
	"math"

	"google.golang.org/protobuf/encoding/protowire"
)

// The fields of a WakuMessage that nwaku reads into something narrower than a varint.
const versionField, ephemeralField = 3, 31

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
