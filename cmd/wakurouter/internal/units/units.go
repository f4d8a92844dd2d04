// Package units reads sizes, counts and durations as people type them. Its
// types work as flags, and print in a form that reads back to the same value.
package units

import (
	"errors"
	"fmt"
	"math/big"
	"strings"
)

// maxLength bounds the text of a value, and so the arithmetic on it.
const maxLength = 100

// tidy trims text and makes each run of white space, of any kind, one space.
func tidy(text string) (string, error) {
	if len(text) > maxLength {
		return "", fmt.Errorf("%.20q... is too long for a number", text)
	}
	text = strings.Join(strings.Fields(text), " ")
	if strings.HasPrefix(text, "-") {
		return "", fmt.Errorf("%q is negative", text)
	}
	return strings.TrimPrefix(text, "+"), nil
}

// scaled returns a decimal number, which a pattern has matched, times unit.
func scaled(number string, unit int64) *big.Rat {
	value, _ := new(big.Rat).SetString(number)
	return value.Mul(value, big.NewRat(unit, 1))
}

// whole rounds value down. Only zero may give zero, which often means no limit.
func whole(value *big.Rat) (int64, error) {
	rounded := new(big.Int).Quo(value.Num(), value.Denom())
	switch {
	case !rounded.IsInt64():
		return 0, errors.New("is too large")
	case rounded.Sign() != value.Sign():
		return 0, errors.New("is too small")
	}
	return rounded.Int64(), nil
}
