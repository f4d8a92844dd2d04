package mail

import (
	"crypto/ecdsa"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"

	"github.com/ethereum/go-ethereum/crypto"
	"golang.org/x/crypto/pbkdf2"

	"github.com/wakurouter/wakurouter/transport/mail/internal/wakuv1"
)

const keySize = 32

// KeyFromPassword returns the symmetric key that status-go derives from a
// mailserver's password.
func KeyFromPassword(password string) []byte {
	const rounds = 65356 // not 65536
	return pbkdf2.Key([]byte(password), nil, rounds, keySize, sha256.New)
}

// ParseKey reads a symmetric key of 64 hex digits. It allows a 0x in front,
// and what editors put around a line. Its errors do not repeat the text.
func ParseKey(text string) ([]byte, error) {
	digits := bareHex(text)
	if len(digits) != 2*keySize {
		return nil, fmt.Errorf("a mailserver key is %d hex digits, and this one has %d characters", 2*keySize, len(digits))
	}
	key, err := hex.DecodeString(digits)
	if err != nil {
		return nil, errors.New("the mailserver key has a character that is not a hex digit")
	}
	return key, nil
}

func bareHex(text string) string {
	return strings.TrimPrefix(strings.ToLower(strings.Trim(text, "\ufeff \t\r\n")), "0x")
}

func symmetricKey(key []byte) (*wakuv1.SymmetricKey, error) {
	if len(key) != keySize {
		return nil, fmt.Errorf("the mailserver key is %d bytes, not %d", len(key), keySize)
	}
	return wakuv1.NewSymmetricKey([keySize]byte(key)), nil
}

func identity(privateKey []byte) (*ecdsa.PrivateKey, error) {
	if len(privateKey) == 0 {
		return crypto.GenerateKey()
	}
	key, err := crypto.ToECDSA(privateKey)
	if err != nil {
		return nil, fmt.Errorf("the private key is not a secp256k1 key: %w", err)
	}
	return key, nil
}
