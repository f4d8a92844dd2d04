package groth16

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"github.com/consensys/gnark-crypto/ecc/bn254"
	"github.com/consensys/gnark-crypto/ecc/bn254/fp"
	"github.com/consensys/gnark-crypto/ecc/bn254/fr"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/test/rlntest"
)

func littleEndian(bigEndian []byte) []byte {
	slices.Reverse(bigEndian)
	return bigEndian
}

// outsideSubgroup is on the curve of G2, most of whose points are not in the group.
func outsideSubgroup(t *testing.T) []byte {
	var u bn254.E2
	p := bn254.MapToCurve2(u.SetOne())
	if !p.IsOnCurve() || p.IsInSubGroup() {
		t.Fatal("the point does not suit the test")
	}
	return littleEndian(p.Marshal()[:g2Size/2])
}

func TestPointsOutsideTheGroupsAreRefusedBeforeThePairing(t *testing.T) {
	key, err := ParseKey((*[KeySize]byte)(rlntest.Key()))
	if err != nil {
		t.Fatal(err)
	}
	infinity := append(make([]byte, 31), arkInfinity)
	for name, c := range map[string]struct {
		at    int
		point []byte
		want  string
	}{
		"A at infinity":          {0, infinity, "infinity"},
		"B at infinity":          {32, append(make([]byte, 32), infinity...), "infinity"},
		"C with both flags":      {96, append(make([]byte, 31), flagBits), "infinity"},
		"A off the curve":        {0, append([]byte{4}, make([]byte, 31)...), "square root"},
		"C unreduced":            {96, littleEndian(fp.Modulus().Bytes()), "invalid fp.Element"},
		"B outside the subgroup": {32, outsideSubgroup(t), "subgroup"},
	} {
		proof := [ProofSize]byte(rlntest.Witness{Root: 1}.Prove(&messages.WakuMessage{})[rlntest.PointsField])
		copy(proof[c.at:], c.point)
		if err := key.Verify(&proof, [Inputs]fr.Element{}); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %q", name, err, c.want)
		}
	}
}

func TestKeysThatWouldPassAnyProofAreRefused(t *testing.T) {
	const gammaAt, countAt = g1Size + g2Size, g1Size + 3*g2Size
	for name, change := range map[string]func(key []byte){
		"gamma at infinity":   func(key []byte) { clear(key[gammaAt:][:g2Size]) },
		"alpha off the curve": func(key []byte) { key[0] ^= 1 },
		"another count":       func(key []byte) { key[countAt]++ },
		"flags in an x":       func(key []byte) { key[31] |= arkLargerY },
	} {
		key := rlntest.Key()
		change(key)
		if _, err := ParseKey((*[KeySize]byte)(key)); err == nil {
			t.Errorf("%s: the key was taken", name)
		}
	}
}

func FuzzParseKey(f *testing.F) {
	f.Add(rlntest.Key())
	f.Add(bytes.Repeat([]byte{0xff}, KeySize))
	f.Fuzz(func(t *testing.T, start []byte) {
		encoded := [KeySize]byte(rlntest.Key())
		copy(encoded[:], start)
		key, err := ParseKey(&encoded)
		if err == nil && (key.gamma.IsInfinity() || !key.gamma.IsInSubGroup() || !key.delta.IsInSubGroup() || key.alphaBeta.IsOne()) {
			t.Errorf("took %x", encoded)
		}
	})
}
