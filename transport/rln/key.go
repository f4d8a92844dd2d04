package rln

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/wakurouter/wakurouter/transport/rln/internal/groth16"
)

// StandardKeySHA256 is the hash of the key that nwaku uses: the first 840 bytes of zerokit's
// rln_final.arkzkey for trees of depth 20.
const StandardKeySHA256 = "ad51a8d5ab11306cd4c58594ca0ee92261b232c91bf2bce3b997a80ff0d66fe0"

// Key is the verifying key of the RLN circuit.
type Key struct{ verifying *groth16.Key }

// ReadKey reads the first 840 bytes of a file, which may be a whole .arkzkey. Their SHA-256
// must be the one given in hex, since whoever makes a key can forge proofs for it.
func ReadKey(name, wantSHA256 string) (*Key, error) {
	file, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	var encoded [groth16.KeySize]byte
	switch size, err := io.ReadFull(file, encoded[:]); {
	case errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF):
		return nil, fmt.Errorf("%s has %d bytes, and a verifying key has %d%s", name, size, len(encoded), mistakenFor(encoded[:size]))
	case err != nil:
		return nil, err
	}
	if sum := fmt.Sprintf("%x", sha256.Sum256(encoded[:])); !strings.EqualFold(sum, wantSHA256) {
		return nil, fmt.Errorf("%s is not the expected verifying key: the SHA-256 of its first %d bytes is %s, not %s%s",
			name, len(encoded), sum, wantSHA256, mistakenFor(encoded[:]))
	}
	verifying, err := groth16.ParseKey(&encoded)
	if err != nil {
		return nil, fmt.Errorf("%s has the expected hash, but is no verifying key of RLN v2: %w", name, err)
	}
	return &Key{verifying}, nil
}

// mistakenFor names the files that are easily downloaded in the key's place.
func mistakenFor(start []byte) string {
	for prefix, what := range map[string]string{
		"zkey": "a .zkey, and not the .arkzkey", "{": "JSON, and not the .arkzkey", "<!": "a web page, and not the raw file", "version https": "a Git LFS pointer",
	} {
		if bytes.HasPrefix(bytes.TrimSpace(start), []byte(prefix)) {
			return " (it looks like " + what + ")"
		}
	}
	return ""
}
