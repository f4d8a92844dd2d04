package poseidon

import (
	"math/big"

	"github.com/consensys/gnark-crypto/ecc/bn254/fr"
)

// generateParameters follows the Poseidon paper: round constants by rejection, and
// then the Cauchy matrix 1/(x[i] + y[j]) from numbers that are reduced instead.
func generateParameters() *parameters {
	p, source, modulus := &parameters{}, newGrain(), fr.Modulus()
	for round := range p.roundConstants {
		for i := range width {
			number := source.number()
			for number.Cmp(modulus) >= 0 {
				number = source.number()
			}
			p.roundConstants[round][i].SetBigInt(number)
		}
	}
	var drawn [2 * width]fr.Element
	for i := range drawn {
		drawn[i].SetBigInt(source.number())
	}
	x, y := drawn[:width], drawn[width:]
	for i := range x {
		for j := range y {
			entry := &p.matrix[i][j]
			entry.Inverse(entry.Add(&x[i], &y[j]))
		}
	}
	return p
}

// grain is the paper's shift register of 80 bits, oldest first.
type grain struct{ bits []uint }

// newGrain seeds the register with a description of the hash.
func newGrain() *grain {
	const primeField, powerSBox, padding, warmUp = 1, 0, 1<<30 - 1, 160
	g := &grain{}
	for _, part := range []struct{ value, bits uint }{
		{primeField, 2}, {powerSBox, 4}, {fr.Bits, 12}, {width, 12}, {fullRounds, 10}, {partialRounds, 10}, {padding, 30},
	} {
		for i := range part.bits {
			g.bits = append(g.bits, part.value>>(part.bits-1-i)&1)
		}
	}
	for range warmUp {
		g.shift()
	}
	return g
}

func (g *grain) shift() uint {
	b := g.bits
	next := b[0] ^ b[13] ^ b[23] ^ b[38] ^ b[51] ^ b[62]
	g.bits = append(g.bits[1:], next)
	return next
}

// bit reads the register in pairs, of which the first says whether the second counts.
func (g *grain) bit() uint {
	for {
		if counts, bit := g.shift(), g.shift(); counts == 1 {
			return bit
		}
	}
}

// number has as many bits as the field, the highest first.
func (g *grain) number() *big.Int {
	number := new(big.Int)
	for i := fr.Bits - 1; i >= 0; i-- {
		number.SetBit(number, i, g.bit())
	}
	return number
}
