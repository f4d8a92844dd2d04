package secure

import (
	"bytes"
	"math/rand/v2"
	"testing"

	flynn "github.com/flynn/noise"
)

// The Noise library's curve is Go's own, which go-libp2p uses.
func TestTheCurveAgreesWithGosOwnAndRefusesTheSameKeys(t *testing.T) {
	random := rand.NewChaCha8([32]byte{1})
	var keys [][]byte
	for low := range 256 { // around zero and the prime, with and without the bit that is ignored
		for _, rest := range [][2]byte{{0, 0}, {0, 0x80}, {0xff, 0x7f}, {0xff, 0xff}} {
			keys = append(keys, append(append([]byte{byte(low)}, bytes.Repeat(rest[:1], keySize-2)...), rest[1]))
		}
	}
	for range 100 {
		keys = append(keys, must(flynn.DH25519.GenerateKeypair(random)).Public)
	}
	refused := 0
	for _, theirs := range keys {
		ours := must(curve{}.GenerateKeypair(random))
		if want := must(flynn.DH25519.GenerateKeypair(bytes.NewReader(ours.Private))); !bytes.Equal(ours.Public, want.Public) {
			t.Fatalf("the public key of %x is %x, want %x", ours.Private, ours.Public, want.Public)
		}
		got, err := curve{}.DH(ours.Private, theirs)
		want, wantErr := flynn.DH25519.DH(ours.Private, theirs)
		if !bytes.Equal(got, want) || (err == nil) != (wantErr == nil) {
			t.Fatalf("with %x the secret is %x (%v), want %x (%v)", theirs, got, err, want, wantErr)
		}
		if err != nil {
			refused++
		}
	}
	if refused != 10 { // 0, 1, p-1, p and p+1, each in two spellings
		t.Errorf("%d keys were refused, want 10", refused)
	}
}
