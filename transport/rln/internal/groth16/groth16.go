// Package groth16 verifies Groth16 proofs on BN254, with keys and proofs as
// arkworks writes them.
package groth16

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/big"

	"github.com/consensys/gnark-crypto/ecc/bn254"
	"github.com/consensys/gnark-crypto/ecc/bn254/fr"
)

const (
	// Inputs is how many public inputs the circuit of RLN v2 has.
	Inputs = 5
	// KeySize holds alpha, beta, gamma and delta, a count, and a point for each input and one more.
	KeySize = g1Size + 3*g2Size + countSize + (Inputs+1)*g1Size
	// ProofSize holds A, B and C, compressed.
	ProofSize = g1Size/2 + g2Size/2 + g1Size/2

	countSize = 8
)

// Key is a verifying key. It may be used concurrently.
type Key struct {
	alphaBeta    bn254.GT
	gamma, delta bn254.G2Affine
	constant     bn254.G1Affine
	weights      [Inputs]bn254.G1Affine
}

// ParseKey checks every point of a key.
func ParseKey(encoded *[KeySize]byte) (*Key, error) {
	var alpha bn254.G1Affine
	var beta bn254.G2Affine
	key, r := &Key{}, reader{rest: encoded[:]}
	r.point(&alpha, g1Size)
	r.point(&beta, g2Size)
	r.point(&key.gamma, g2Size)
	r.point(&key.delta, g2Size)
	count := binary.LittleEndian.Uint64(r.next(countSize))
	r.point(&key.constant, g1Size)
	for i := range key.weights {
		r.point(&key.weights[i], g1Size)
	}
	switch {
	case r.err != nil:
		return nil, r.err
	case count != Inputs+1:
		return nil, fmt.Errorf("it is for another circuit, with %d public inputs and not %d", count-1, Inputs)
	}
	var err error
	key.alphaBeta, err = bn254.Pair([]bn254.G1Affine{alpha}, []bn254.G2Affine{beta})
	return key, err
}

var errFalse = errors.New("the pairing check fails")

// Verify returns nil if e(A, B) = e(alpha, beta) e(inputs, gamma) e(C, delta).
func (k *Key) Verify(proof *[ProofSize]byte, inputs [Inputs]fr.Element) error {
	var a, c bn254.G1Affine
	var b bn254.G2Affine
	r := reader{rest: proof[:]}
	r.compressedPoint(&a, g1Size/2)
	r.compressedPoint(&b, g2Size/2)
	r.compressedPoint(&c, g1Size/2)
	if r.err != nil {
		return r.err
	}
	weighed := k.weigh(inputs)
	product, err := bn254.Pair([]bn254.G1Affine{a, *weighed.Neg(&weighed), *c.Neg(&c)}, []bn254.G2Affine{b, k.gamma, k.delta})
	if err == nil && !product.Equal(&k.alphaBeta) {
		return errFalse
	}
	return err
}

// weigh stays on its goroutine, unlike the library's MultiExp, so that the caller's pool bounds it.
func (k *Key) weigh(inputs [Inputs]fr.Element) (weighed bn254.G1Affine) {
	var sum, term bn254.G1Jac
	var scalar big.Int
	sum.FromAffine(&k.constant)
	for i := range inputs {
		sum.AddAssign(term.ScalarMultiplication(term.FromAffine(&k.weights[i]), inputs[i].BigInt(&scalar)))
	}
	return *weighed.FromJacobian(&sum)
}
