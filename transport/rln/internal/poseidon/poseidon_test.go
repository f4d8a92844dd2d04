package poseidon

import (
	"testing"

	"github.com/consensys/gnark-crypto/ecc/bn254/fr"
)

func TestHashIsCircomlibs(t *testing.T) {
	if got := Hash(fr.NewElement(1), fr.NewElement(2)); got.Text(16) != "115cc0f5e7d690413df64c6b9662e9cf2a3617f2743245519e19607a4417189a" {
		t.Errorf("Poseidon(1, 2) is %s", got.Text(16))
	}
	var root fr.Element
	for range 20 {
		root = Hash(root, root)
	}
	if root.Text(16) != "2134e76ac5d21aab186c2be1dd8f84ee880a1e46eaf712f9d371b6df22191f3e" {
		t.Errorf("the root of the empty tree of depth 20 is %s", root.Text(16))
	}
}
