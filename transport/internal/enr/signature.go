package enr

import (
	"errors"

	"github.com/decred/dcrd/dcrec/secp256k1/v4"
	"github.com/decred/dcrd/dcrec/secp256k1/v4/ecdsa"
	"github.com/libp2p/go-libp2p/core/crypto"
	"golang.org/x/crypto/sha3"
)

// signatureSize is that of r and s.
const signatureSize = 64

// ErrKeyType is why a key cannot sign.
var ErrKeyType = errors.New("only a secp256k1 key can sign a record")

// Keccak returns the Keccak-256 hash of data.
func Keccak(data []byte) []byte {
	hash := sha3.NewLegacyKeccak256()
	hash.Write(data)
	return hash.Sum(nil)
}

// Signature signs the Keccak of content, and returns r, s and the recovery id.
// libp2p's own Sign would hash with SHA-256, and return DER.
func Signature(key crypto.PrivKey, content []byte) ([]byte, error) {
	secret, is := key.(*crypto.Secp256k1PrivateKey)
	if !is {
		return nil, ErrKeyType
	}
	const recoveryOffset = 27 // of the compact form, which begins with the id
	compact := ecdsa.SignCompact((*secp256k1.PrivateKey)(secret), Keccak(content), false)
	return append(compact[1:], compact[0]-recoveryOffset), nil
}

// Verify reports whether signature, which is r and s, is key's over content. It refuses
// the high s that anyone can make of a good signature, as libsecp256k1 does.
func Verify(key crypto.PubKey, content, signature []byte) bool {
	public, is := key.(*crypto.Secp256k1PublicKey)
	var r, s secp256k1.ModNScalar
	if !is || len(signature) != signatureSize || r.SetByteSlice(signature[:32]) || s.SetByteSlice(signature[32:]) || s.IsOverHalfOrder() {
		return false
	}
	return ecdsa.NewSignature(&r, &s).Verify(Keccak(content), (*secp256k1.PublicKey)(public))
}
