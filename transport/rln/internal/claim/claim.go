// Package claim reads what a message's rate-limit proof asserts, and binds it to the
// statement of RLN v2.
package claim

import (
	"encoding/binary"
	"errors"
	"math"

	"github.com/consensys/gnark-crypto/ecc/bn254/fr"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/wakurouter/wakurouter/transport/rln/internal/groth16"
)

// The fields of a RateLimitProof, which are all bytes.
const (
	proofField protowire.Number = iota + 1
	rootField
	epochField
	shareXField
	shareYField
	nullifierField
	identifierField
)

// encodedSize is that of all seven fields in their shortest form.
const encodedSize = 3 + groth16.ProofSize + 6*(2+fr.Bytes)

type word = [fr.Bytes]byte

// identifier is the only one taken, since each would bring a member a quota of its own.
var identifier = word([]byte("rln/waku-rln-relay/v2.0.0\x00\x00\x00\x00\x00\x00\x00"))

// Why Decode fails. nwaku also refuses what is malformed, but may pass on the other two.
var (
	ErrMalformed       = errors.New("the proof is not a RateLimitProof")
	ErrNotCanonical    = errors.New("the proof is not seven fields of exact length, with values below the field's order")
	ErrOtherIdentifier = errors.New("the proof's identifier is not rln/waku-rln-relay/v2.0.0")
)

// Claim says that a member of the tree with this root has used up the nullifier, in this
// epoch, on the message whose signal is X. Nothing in it is known to be true before Verify.
type Claim struct {
	Root, Nullifier, X fr.Element
	Epoch              uint64

	y     fr.Element
	proof [groth16.ProofSize]byte
}

// Decode takes each value in one form alone, so that no nullifier can pass for two.
func Decode(encoded []byte) (*Claim, error) {
	fields, err := split(encoded)
	if err != nil {
		return nil, err
	}
	if len(encoded) != encodedSize || len(fields[proofField]) != groth16.ProofSize {
		return nil, ErrNotCanonical
	}
	for _, value := range fields[rootField:] {
		if len(value) != fr.Bytes {
			return nil, ErrNotCanonical
		}
	}
	c := &Claim{proof: [groth16.ProofSize]byte(fields[proofField]), Epoch: binary.LittleEndian.Uint64(fields[epochField])}
	for number, element := range map[protowire.Number]*fr.Element{rootField: &c.Root, shareXField: &c.X, shareYField: &c.y, nullifierField: &c.Nullifier} {
		if *element, err = fr.LittleEndian.Element((*word)(fields[number])); err != nil {
			return nil, ErrNotCanonical
		}
	}
	switch {
	case word(fields[epochField]) != epochWord(c.Epoch):
		return nil, ErrMalformed
	case word(fields[identifierField]) != identifier:
		return nil, ErrOtherIdentifier
	}
	return c, nil
}

// split returns the last value of each field, by its number.
func split(encoded []byte) (fields [identifierField + 1][]byte, err error) {
	for len(encoded) > 0 {
		tag, tagSize := protowire.ConsumeVarint(encoded)
		if tagSize > 0 && (tag>>3 == 0 || tag>>3 > math.MaxInt32) {
			return fields, ErrNotCanonical // nwaku reads on past a field number that protobuf does not have
		}
		number, kind, size := protowire.ConsumeField(encoded)
		if size < 0 {
			return fields, ErrMalformed
		}
		if kind == protowire.BytesType && number <= identifierField {
			fields[number], _ = protowire.ConsumeBytes(encoded[tagSize:])
		}
		encoded = encoded[size:]
	}
	if len(fields[proofField]) == 0 {
		return fields, ErrMalformed
	}
	return fields, nil
}

func epochWord(epoch uint64) (w word) {
	binary.LittleEndian.PutUint64(w[:], epoch)
	return w
}
