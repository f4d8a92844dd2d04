package units

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

// Count is a whole number that is not negative, written as 10000, 10,000,
// 10_000, 10k or 1.5M.
type Count int64

var (
	countPattern   = regexp.MustCompile(`^(?:(\d+)|(\d+(?:\.\d+)?) ?([km]))$`)
	groupedPattern = regexp.MustCompile(`^[1-9]\d{0,2}(?:[,_' ]\d{3})+$`)
)

// ungroup takes the thousands separators out of a bare whole number. Before a
// unit they stay, to be refused: the comma of 1,500GB may be a decimal one.
func ungroup(text string) string {
	if !groupedPattern.MatchString(text) {
		return text
	}
	return strings.NewReplacer(",", "", "_", "", "'", "", " ", "").Replace(text)
}

// ParseCount reads a Count.
func ParseCount(text string) (Count, error) {
	text, err := tidy(text)
	if err != nil {
		return 0, err
	}
	match := countPattern.FindStringSubmatch(strings.ToLower(ungroup(text)))
	if match == nil {
		return 0, fmt.Errorf("%q is not a whole number: write it like 10000, 10k or 5M", text)
	}
	value := scaled(match[1]+match[2], map[string]int64{"": 1, "k": 1e3, "m": 1e6}[match[3]])
	if !value.IsInt() {
		return 0, fmt.Errorf("%q is not a whole number", text)
	}
	count, err := whole(value)
	if err != nil {
		return 0, fmt.Errorf("%q %w", text, err)
	}
	return Count(count), nil
}

// String returns the count in plain digits.
func (c Count) String() string { return strconv.FormatInt(int64(c), 10) }

// UnmarshalText calls ParseCount.
func (c *Count) UnmarshalText(text []byte) (err error) {
	*c, err = ParseCount(string(text))
	return err
}
