package claim

import (
	"encoding/binary"
	"errors"
	"slices"

	"github.com/consensys/gnark-crypto/ecc/bn254/fr"
	"golang.org/x/crypto/sha3"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/rln/internal/groth16"
	"github.com/wakurouter/wakurouter/transport/rln/internal/poseidon"
)

var errOtherMessage = errors.New("it was made for another payload, content topic or timestamp")

// Verify returns nil if the claim is true of the message. It takes about a millisecond.
func (c *Claim) Verify(key *groth16.Key, m *messages.WakuMessage) error {
	if c.X != signal(m) {
		return errOtherMessage
	}
	return key.Verify(&c.proof, [groth16.Inputs]fr.Element{c.y, c.Root, c.Nullifier, c.X, externalNullifier(c.Epoch)})
}

// signal is all that a proof covers: not the pubsub topic, meta, version or ephemeral.
func signal(m *messages.WakuMessage) fr.Element {
	return hashToField(m.GetPayload(), []byte(m.GetContentTopic()), binary.LittleEndian.AppendUint64(nil, uint64(m.GetTimestamp())))
}

// externalNullifier follows nwaku from v0.38. Earlier versions did not hash the two words
// first, and nothing on the wire tells the rules apart.
func externalNullifier(epoch uint64) fr.Element {
	encoded := epochWord(epoch)
	return poseidon.Hash(hashToField(encoded[:]), hashToField(identifier[:]))
}

// hashToField reads a Keccak-256 hash with its lowest byte first, and reduces it.
func hashToField(parts ...[]byte) (element fr.Element) {
	keccak := sha3.NewLegacyKeccak256()
	for _, part := range parts {
		keccak.Write(part)
	}
	sum := keccak.Sum(nil)
	slices.Reverse(sum)
	return *element.SetBytes(sum)
}
