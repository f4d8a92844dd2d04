package secure

import (
	"errors"
	"io"

	"github.com/cloudflare/circl/dh/x25519"
	"github.com/flynn/noise"
)

const keySize = x25519.Size

var suite = noise.NewCipherSuite(curve{}, noise.CipherChaChaPoly, noise.HashSHA256)

// curve is CIRCL's X25519. The Noise library's own goes through crypto/ecdh, which is
// slower, and derives our public key anew for each exchange.
type curve struct{}

func (curve) GenerateKeypair(random io.Reader) (noise.DHKey, error) {
	var private, public x25519.Key
	if _, err := io.ReadFull(random, private[:]); err != nil {
		return noise.DHKey{}, err
	}
	x25519.KeyGen(&public, &private)
	return noise.DHKey{Private: private[:], Public: public[:]}, nil
}

// DH is given keys of DHLen bytes.
func (curve) DH(ours, theirs []byte) ([]byte, error) {
	var shared x25519.Key
	if !x25519.Shared(&shared, (*x25519.Key)(ours), (*x25519.Key)(theirs)) {
		return nil, errors.New("the peer's key is of low order")
	}
	return shared[:], nil
}

func (curve) DHLen() int     { return keySize }
func (curve) DHName() string { return "25519" }
