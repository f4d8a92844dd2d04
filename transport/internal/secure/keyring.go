package secure

import (
	"bytes"
	"crypto/ecdh"
	"errors"
	"io"

	"github.com/flynn/noise"
)

const keySize = 32

// keyring is X25519 for one handshake. The library's own takes a private key as bytes, from which
// crypto/ecdh derives the public key anew for each exchange, at twice the cost. So the keys stay
// here, and the library gets handles.
type keyring struct{ static, ephemeral *ecdh.PrivateKey }

// handleOf has the public key stand for the private one, which the library only ever passes to DH.
func handleOf(key *ecdh.PrivateKey) noise.DHKey {
	public := key.PublicKey().Bytes()
	return noise.DHKey{Private: public, Public: public}
}

func (k *keyring) GenerateKeypair(random io.Reader) (_ noise.DHKey, err error) {
	if k.ephemeral, err = ecdh.X25519().GenerateKey(random); err != nil {
		return noise.DHKey{}, err
	}
	return handleOf(k.ephemeral), nil
}

// DH fails if the peer's key is of low order.
func (k *keyring) DH(handle, theirs []byte) ([]byte, error) {
	public, err := ecdh.X25519().NewPublicKey(theirs)
	if err != nil {
		return nil, err
	}
	for _, ours := range []*ecdh.PrivateKey{k.static, k.ephemeral} {
		if ours != nil && bytes.Equal(handle, ours.PublicKey().Bytes()) {
			return ours.ECDH(public)
		}
	}
	return nil, errors.New("the handshake has no such key")
}

func (*keyring) DHLen() int     { return keySize }
func (*keyring) DHName() string { return "25519" }

// forget lets go of the keys, since the connection's ciphers keep the keyring.
func (k *keyring) forget() { *k = keyring{} }
