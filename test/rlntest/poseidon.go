package rlntest

import (
	"fmt"
	"math/big"
	"sync"
)

// poseidon is the hash in plain arithmetic: 4 full rounds, 57 partial ones and 4 full ones.
func poseidon(a, b *big.Int) *big.Int {
	constants, matrix := poseidonNumbers()
	state := []*big.Int{new(big.Int), a, b}
	for round := range 65 {
		next := []*big.Int{new(big.Int), new(big.Int), new(big.Int)}
		for j, value := range state {
			if value = plus(value, constants[3*round+j]); j == 0 || round < 4 || round > 60 {
				square := times(value, value)
				value = times(value, times(square, square))
			}
			for i := range next {
				next[i] = plus(next[i], times(matrix[3*i+j], value))
			}
		}
		state = next
	}
	return state[0]
}

var poseidonNumbers = sync.OnceValues(func() (constants, matrix []*big.Int) {
	register := fmt.Appendf(nil, "%02b%04b%012b%012b%010b%010b%b", 1, 0, 254, 3, 8, 57, 1<<30-1)
	shift := func() byte {
		r := register[len(register)-80:]
		register = append(register, '0'|(r[0]^r[13]^r[23]^r[38]^r[51]^r[62]))
		return register[len(register)-1]
	}
	for range 160 {
		shift()
	}
	draw := func() *big.Int {
		var digits []byte
		for len(digits) < 254 {
			if keep, digit := shift(), shift(); keep == '1' {
				digits = append(digits, digit)
			}
		}
		n, _ := new(big.Int).SetString(string(digits), 2)
		return n
	}
	for len(constants) < 3*65 {
		if n := draw(); n.Cmp(order) < 0 {
			constants = append(constants, n)
		}
	}
	xs, ys := []*big.Int{draw(), draw(), draw()}, []*big.Int{draw(), draw(), draw()}
	for _, x := range xs {
		for _, y := range ys {
			matrix = append(matrix, inverse(plus(x, y)))
		}
	}
	return constants, matrix
})
