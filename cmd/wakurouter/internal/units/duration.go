package units

import (
	"fmt"
	"math/big"
	"regexp"
	"slices"
	"strings"
	"time"
)

// Duration is a span of time that is not negative, written as 500ms, 1h30m,
// 48H, 7d or "2 weeks". A day is 24 hours and a year is 365 days.
type Duration time.Duration

const day = 24 * time.Hour

var durationTerm = regexp.MustCompile(`^(\d+(?:\.\d+)?|\.\d+) ?(\pL+)(?:,? )?`)

// Largest first. String uses the first name of those marked.
var durationUnits = []struct {
	names   string
	length  time.Duration
	printed bool
}{
	{"y yr yrs year years", 365 * day, false},
	{"w wk wks week weeks", 7 * day, false},
	{"d day days", day, true},
	{"h hr hrs hour hours", time.Hour, true},
	{"m min mins minute minutes", time.Minute, true},
	{"s sec secs second seconds", time.Second, true},
	{"ms msec millisecond milliseconds", time.Millisecond, true},
	{"us µs μs microsecond microseconds", time.Microsecond, true},
	{"ns nanosecond nanoseconds", time.Nanosecond, true},
}

// ParseDuration reads a Duration. Only zero may go without a unit.
func ParseDuration(text string) (Duration, error) {
	text, err := tidy(text)
	if err != nil || text == "0" {
		return 0, err
	}
	total := new(big.Rat)
	for rest, first := text, true; first || rest != ""; first = false {
		term := durationTerm.FindStringSubmatch(rest)
		if term == nil || unitLength(term[2]) == 0 {
			return 0, fmt.Errorf("%q is not a duration: write a number and a unit, like 90s, 15m, 48h or 7d", text)
		}
		if term[2] == "M" && term[0] == text {
			return 0, fmt.Errorf("%q could be minutes or months: write %smin, or a number of days", text, term[1])
		}
		total.Add(total, scaled(term[1], int64(unitLength(term[2]))))
		rest = rest[len(term[0]):]
	}
	nanoseconds, err := whole(total)
	if err != nil {
		return 0, fmt.Errorf("%q %w", text, err)
	}
	return Duration(nanoseconds), nil
}

func unitLength(name string) time.Duration {
	for _, unit := range durationUnits {
		if slices.Contains(strings.Fields(unit.names), strings.ToLower(name)) {
			return unit.length
		}
	}
	return 0
}

// Std returns the duration as the standard library's type.
func (d Duration) Std() time.Duration { return time.Duration(d) }

// String leaves out the units that are zero, as in 1d12h.
func (d Duration) String() string {
	if d <= 0 {
		return d.Std().String()
	}
	var text strings.Builder
	rest := d.Std()
	for _, unit := range durationUnits {
		if unit.printed && rest >= unit.length {
			fmt.Fprintf(&text, "%d%s", rest/unit.length, strings.Fields(unit.names)[0])
			rest %= unit.length
		}
	}
	return text.String()
}

// MarshalText returns String.
func (d Duration) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

// UnmarshalText calls ParseDuration.
func (d *Duration) UnmarshalText(text []byte) (err error) {
	*d, err = ParseDuration(string(text))
	return err
}
