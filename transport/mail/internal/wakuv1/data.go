package wakuv1

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/ecdsa"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"math/bits"
	"slices"

	"github.com/ethereum/go-ethereum/crypto"
)

// The data field of an envelope (7/WAKU-DATA) is a frame, usually encrypted:
// flags, the payload's length, the payload, padding and perhaps a signature.
const (
	lengthSizeMask = 3
	signedFlag     = 4
)

// Frame returns the unencrypted, unsigned data field for a payload under 16 MiB.
func Frame(payload, padding []byte) []byte {
	lengthSize := max(1, (bits.Len(uint(len(payload)))+7)/8)
	length := binary.LittleEndian.AppendUint32(nil, uint32(len(payload)))[:lengthSize]
	return slices.Concat([]byte{byte(lengthSize)}, length, payload, padding)
}

// Sign returns the frame with a signature.
func Sign(frame []byte, key *ecdsa.PrivateKey) ([]byte, error) {
	signed := slices.Clone(frame)
	signed[0] |= signedFlag
	signature, err := crypto.Sign(crypto.Keccak256(signed), key)
	return append(signed, signature...), err
}

// unframe returns a frame's payload. It ignores the signature, which any key
// may have made and which so proves nothing.
func unframe(frame []byte) ([]byte, error) {
	if len(frame) > 0 {
		start, end := 1+int(frame[0]&lengthSizeMask), len(frame)
		if frame[0]&signedFlag != 0 {
			end -= crypto.SignatureLength
		}
		if start <= end {
			var length [4]byte
			copy(length[:], frame[1:start])
			if size := int(binary.LittleEndian.Uint32(length[:])); size <= end-start {
				return frame[start : start+size], nil
			}
		}
	}
	return nil, errors.New("the envelope's data is shorter than its header says")
}

// SymmetricKey encrypts data fields with AES-256-GCM, the nonce last.
type SymmetricKey struct{ gcm cipher.AEAD }

// NewSymmetricKey takes a key of 32 bytes.
func NewSymmetricKey(key [32]byte) *SymmetricKey {
	block, _ := aes.NewCipher(key[:]) // these fail only on a wrong size
	gcm, _ := cipher.NewGCM(block)
	return &SymmetricKey{gcm}
}

// Encrypt returns the data field for a frame.
func (k *SymmetricKey) Encrypt(frame []byte) []byte {
	nonce := make([]byte, k.gcm.NonceSize())
	rand.Read(nonce)
	return append(k.gcm.Seal(nil, nonce, frame, nil), nonce...)
}

func (k *SymmetricKey) decrypt(data []byte) (frame []byte, ok bool) {
	end := len(data) - k.gcm.NonceSize()
	if end < 0 {
		return nil, false
	}
	frame, err := k.gcm.Open(nil, data[end:], data[:end], nil)
	return frame, err == nil
}
