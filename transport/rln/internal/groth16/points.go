package groth16

import (
	"cmp"
	"errors"
	"slices"
)

// The sizes of points with both coordinates. A compressed one has only x.
const g1Size, g2Size = 64, 128

// arkworks writes a coordinate with its lowest byte first, and gnark-crypto with its
// highest. Each keeps two flags in the top bits of the highest byte.
const (
	flagBits                    = 0b11 << 6
	arkInfinity, arkLargerY     = 0b01 << 6, 0b10 << 6
	gnarkSmallerY, gnarkLargerY = 0b10 << 6, 0b11 << 6
)

var errInfinity = errors.New("a point is at infinity")

// point is of either group. SetBytes refuses a coordinate that is not reduced, and a
// point outside the curve or the subgroup.
type point interface {
	SetBytes(encoded []byte) (int, error)
	IsInfinity() bool
}

// reader takes points from bytes whose length suits them, and keeps the first error.
type reader struct {
	rest []byte
	err  error
}

func (r *reader) next(size int) (taken []byte) {
	taken, r.rest = r.rest[:size], r.rest[size:]
	return taken
}

func (r *reader) nextReversed(size int) []byte {
	taken := slices.Clone(r.next(size))
	slices.Reverse(taken)
	return taken
}

func (r *reader) point(p point, size int) {
	x, y := r.nextReversed(size/2), r.nextReversed(size/2)
	flags := y[0] & flagBits
	if y[0] &^= flagBits; x[0]&flagBits != 0 { // the library would take them for its own flags
		r.err = cmp.Or(r.err, errors.New("a coordinate is out of range"))
	}
	r.set(p, append(x, y...), flags)
}

func (r *reader) compressedPoint(p point, size int) {
	x := r.nextReversed(size)
	flags := x[0] & flagBits
	if x[0] &^= flagBits; flags == arkLargerY {
		x[0] |= gnarkLargerY
	} else {
		x[0] |= gnarkSmallerY
	}
	r.set(p, x, flags)
}

func (r *reader) set(p point, encoded []byte, flags byte) {
	if r.err != nil {
		return
	}
	if _, r.err = p.SetBytes(encoded); flags&arkInfinity != 0 || r.err == nil && p.IsInfinity() {
		r.err = errInfinity
	}
}
