// Package when reads points in time as people type them.
package when

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/units"
)

// Time is a flag that Parse reads. The zero value means that it was not given.
type Time struct{ at time.Time }

// UnmarshalText calls Parse with the present millisecond, the finest time that js-waku can hold.
func (t *Time) UnmarshalText(text []byte) (err error) {
	t.at, err = Parse(string(text), time.Now().Truncate(time.Millisecond))
	return err
}

// Std returns the time as the standard library's type, zero if it was not given.
func (t Time) Std() time.Time { return t.at }

// UnixNano returns the time as a query takes it: zero only if it was not given.
func (t Time) UnixNano() int64 {
	if t.at.IsZero() {
		return 0
	}
	return t.at.UnixNano()
}

// CheckRange returns an error if both flags were given, in the wrong order.
func CheckRange(since, until Time) error {
	if !until.at.IsZero() && until.at.Before(since.at) {
		return fmt.Errorf("--until (%s) is before --since (%s)", until.at.Format(time.RFC3339), since.at.Format(time.RFC3339))
	}
	return nil
}

// Parse reads a duration before now (2h, "7 days ago"); now, today or
// yesterday; a date, with or without a time and a zone; a time of day (14:30);
// or Unix time. Whatever has no zone is in that of now. A time outside what
// Unix nanoseconds can hold becomes the nearest that they can.
func Parse(text string, now time.Time) (time.Time, error) {
	at, err := parse(strings.Join(strings.Fields(text), " "), now)
	first, last := time.Unix(0, 1), time.Unix(0, math.MaxInt64)
	switch {
	case err != nil:
		return time.Time{}, err
	case at.Before(first):
		return first, nil
	case at.After(last):
		return last, nil
	}
	return at, nil
}

var (
	unixTime   = regexp.MustCompile(`^(@\d{1,19}|\d{9,19})$`)
	startsDate = regexp.MustCompile(`^\d{4}[-/]\d`)
	oneTerm    = regexp.MustCompile(`^\d+M$`)
)

func parse(text string, now time.Time) (time.Time, error) {
	year, month, day := now.Date()
	switch strings.ToLower(text) {
	case "now":
		return now, nil
	case "today":
		return time.Date(year, month, day, 0, 0, 0, 0, now.Location()), nil
	case "yesterday":
		return time.Date(year, month, day-1, 0, 0, 0, 0, now.Location()), nil
	}
	if unixTime.MatchString(text) {
		return parseUnix(strings.TrimPrefix(text, "@"))
	}
	if startsDate.MatchString(text) {
		return parseDate(text, now.Location())
	}
	if at, err := parseDate(now.Format(time.DateOnly)+" "+text, now.Location()); err == nil && strings.Contains(text, ":") {
		return at, nil
	}
	span := strings.TrimSuffix(strings.TrimPrefix(text, "-"), " ago")
	ago, err := units.ParseDuration(span)
	switch {
	case err == nil && span != "0":
		return now.Add(-ago.Std()), nil
	case err == nil:
		return time.Time{}, fmt.Errorf("%q could be now or 1970: write now or @0", text)
	case oneTerm.MatchString(span): // the duration's own error says what is unclear
		return time.Time{}, err
	}
	return time.Time{}, fmt.Errorf("%q is not a time: write 2h, 7d, yesterday, 14:30, 2026-01-31 or 2026-01-31T14:30:00Z", text)
}

// parseUnix tells seconds from milli-, micro- and nanoseconds by their size.
func parseUnix(digits string) (time.Time, error) {
	number, err := strconv.ParseInt(digits, 10, 64)
	switch {
	case err != nil:
		return time.Time{}, fmt.Errorf("%s is too large for a Unix time", digits)
	case number < 1e11:
		return time.Unix(number, 0), nil
	case number < 1e14:
		return time.UnixMilli(number), nil
	case number < 1e17:
		return time.UnixMicro(number), nil
	}
	return time.Unix(0, number), nil
}

func parseDate(text string, zone *time.Location) (time.Time, error) {
	plain := strings.NewReplacer("/", "-", " UTC", "Z", " GMT", "Z", "T", " ").Replace(strings.ToUpper(text))
	for _, clock := range []string{"", " 15:04", " 15:04:05"} {
		for _, offset := range []string{"", "Z07:00", "Z0700", "Z07", " Z07:00", " Z0700"} {
			if at, err := time.ParseInLocation("2006-1-2"+clock+offset, plain, zone); err == nil {
				return at, nil
			}
		}
	}
	return time.Time{}, fmt.Errorf("%q is not a date that exists: write year-month-day, as in 2026-01-31 or 2026-01-31T14:30:00Z", text)
}
