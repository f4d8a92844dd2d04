// Package poseidon is the Poseidon hash of two BN254 scalars, as circomlib has it.
// The Poseidon2 of gnark-crypto is another function.
package poseidon

import (
	"sync"

	"github.com/consensys/gnark-crypto/ecc/bn254/fr"
)

// Half of the full rounds come before the partial ones, and half after.
const width, fullRounds, partialRounds = 3, 8, 57

type state = [width]fr.Element

type parameters struct {
	roundConstants [fullRounds + partialRounds]state
	matrix         [width]state
}

var theParameters = sync.OnceValue(generateParameters)

// Hash returns the first word of the permutation of (0, a, b).
func Hash(a, b fr.Element) fr.Element {
	p, words := theParameters(), state{{}, a, b}
	for round, constants := range p.roundConstants[:] {
		isFull := round < fullRounds/2 || round >= fullRounds/2+partialRounds
		for i := range words {
			if words[i].Add(&words[i], &constants[i]); i == 0 || isFull {
				raiseToFifth(&words[i])
			}
		}
		words = p.mix(words)
	}
	return words[0]
}

func raiseToFifth(x *fr.Element) {
	var fourth fr.Element
	x.Mul(x, fourth.Square(x).Square(&fourth))
}

func (p *parameters) mix(words state) (mixed state) {
	var term fr.Element
	for i := range mixed {
		for j := range words {
			mixed[i].Add(&mixed[i], term.Mul(&p.matrix[i][j], &words[j]))
		}
	}
	return mixed
}
