package units

import (
	"fmt"
	"regexp"
	"strings"
)

// Size is a number of bytes, written as 1500, 64k, 10GB, 10 GiB or 1.5G. A
// unit with an i is a power of 1024, and one without is a power of 1000.
type Size int64

var sizePattern = regexp.MustCompile(`^(\d+(?:\.\d+)?|\.\d+) ?([kmgtp]i?)?(?:b|bytes?)?$`)

// Largest first.
var sizeUnits = []struct {
	prefix string
	bytes  int64
}{
	{"Pi", 1 << 50}, {"P", 1e15}, {"Ti", 1 << 40}, {"T", 1e12}, {"Gi", 1 << 30}, {"G", 1e9},
	{"Mi", 1 << 20}, {"M", 1e6}, {"Ki", 1 << 10}, {"k", 1e3},
}

// ParseSize reads a Size.
func ParseSize(text string) (Size, error) {
	text, err := tidy(text)
	if err != nil {
		return 0, err
	}
	match := sizePattern.FindStringSubmatch(strings.ToLower(ungroup(text)))
	if match == nil {
		return 0, fmt.Errorf("%q is not a size: write it like 500MB, 1.5GB or 10GiB", text)
	}
	unit := int64(1)
	for _, candidate := range sizeUnits {
		if strings.EqualFold(candidate.prefix, match[2]) {
			unit = candidate.bytes
		}
	}
	value := scaled(match[1], unit)
	if unit == 1 && strings.Contains(match[1], ".") {
		return 0, fmt.Errorf("%q is not a whole number of bytes: add a unit, such as MB or GiB", text)
	}
	bytes, err := whole(value)
	if err != nil {
		return 0, fmt.Errorf("%q %w", text, err)
	}
	return Size(bytes), nil
}

// String uses the largest unit that keeps the size exact.
func (s Size) String() string {
	for _, unit := range sizeUnits {
		if s != 0 && int64(s)%unit.bytes == 0 {
			return fmt.Sprintf("%d%sB", int64(s)/unit.bytes, unit.prefix)
		}
	}
	return fmt.Sprintf("%dB", int64(s))
}

// MarshalText returns String.
func (s Size) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// UnmarshalText calls ParseSize.
func (s *Size) UnmarshalText(text []byte) (err error) {
	*s, err = ParseSize(string(text))
	return err
}
