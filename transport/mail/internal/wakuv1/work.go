package wakuv1

import (
	"encoding"
	"encoding/binary"
	"math"
	"math/bits"

	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/rlp"
)

// Proves reports whether the envelope's proof of work is at least target. For an
// envelope from the future, lead is how many seconds longer it will be around.
func (e Envelope) Proves(target float64, lead int64) bool {
	needed := e.zerosFor(target, lead)
	if needed <= 0 {
		return true // no need to hash: most small envelopes end here
	}
	return leadingZeros(crypto.Keccak256(e.unsealed(), binary.BigEndian.AppendUint64(nil, e.Nonce))) >= needed
}

// Mine sets the nonce to the first that proves target or, if none of the first
// tries does, to the best of them. It reports whether the target was met.
func (e *Envelope) Mine(target float64, tries uint64) bool {
	e.Nonce = 0
	needed := e.zerosFor(target, 0)
	if needed <= 0 {
		return true
	}
	// The nonce is hashed last, so each try resumes from one saved state, and
	// costs the same whatever the size of the envelope.
	keccak := crypto.NewKeccakState()
	keccak.Write(e.unsealed())
	saved, _ := keccak.(encoding.BinaryMarshaler).MarshalBinary() // it cannot fail
	restorer := keccak.(encoding.BinaryUnmarshaler)
	nonce, sum, best := make([]byte, 8), make([]byte, 8), 0
	for try := uint64(0); try < tries && best < needed; try++ {
		_ = restorer.UnmarshalBinary(saved) // nor can this, with its own state
		binary.BigEndian.PutUint64(nonce, try)
		keccak.Write(nonce)
		_, _ = keccak.Read(sum)
		if zeros := leadingZeros(sum); zeros > best {
			e.Nonce, best = try, zeros
		}
	}
	return best >= needed
}

// zerosFor returns how many leading zero bits prove target. The work of an
// envelope is 2^zeros / (size × TTL).
func (e Envelope) zerosFor(target float64, lead int64) int {
	// Clients disagree on the size by a few bytes. This is status-go's.
	size := rlp.ListSize(uint64(rlp.IntSize(uint64(e.Expiry))+rlp.IntSize(uint64(e.TTL))) +
		rlp.BytesSize(e.Topic[:]) + rlp.BytesSize(e.Data))
	hashes := target * float64(size) * float64(int64(e.TTL)+lead)
	if hashes > 1 {
		return int(min(math.Ceil(math.Log2(hashes)), 256))
	}
	return 0
}

func (e Envelope) unsealed() []byte {
	return list(number(e.Expiry), number(e.TTL), blob(e.Topic[:]), blob(e.Data))
}

// leadingZeros looks at 64 bits: nobody can afford more.
func leadingZeros(sum []byte) int { return bits.LeadingZeros64(binary.BigEndian.Uint64(sum)) }
