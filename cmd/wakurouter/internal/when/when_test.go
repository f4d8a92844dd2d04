package when

import (
	"math"
	"strings"
	"testing"
	"time"
)

var now = time.Date(2026, 3, 10, 15, 4, 5, 0, time.FixedZone("", 2*3600))

var accepted = map[string]string{
	"2h":                             "2026-03-10T11:04:05Z",
	"-2h":                            "2026-03-10T11:04:05Z",
	"48H":                            "2026-03-08T13:04:05Z",
	" 7  days ago\r\n":               "2026-03-03T13:04:05Z",
	"Now":                            "2026-03-10T13:04:05Z",
	"today":                          "2026-03-09T22:00:00Z",
	"yesterday":                      "2026-03-08T22:00:00Z",
	"9:30":                           "2026-03-10T07:30:00Z",
	"2026-01-31":                     "2026-01-30T22:00:00Z",
	"2026/1/5":                       "2026-01-04T22:00:00Z",
	"2026-01-31 14:30":               "2026-01-31T12:30:00Z",
	"2026-01-31 14:30 UTC":           "2026-01-31T14:30:00Z",
	"2026-01-31t14:30:00z":           "2026-01-31T14:30:00Z",
	"2026-01-31T14:30:00.123456789Z": "2026-01-31T14:30:00.123456789Z",
	"2026-01-31T14:30:00-05:00":      "2026-01-31T19:30:00Z",
	"2026-01-31 14:30:00 +0100":      "2026-01-31T13:30:00Z",
	"1769869800":                     "2026-01-31T14:30:00Z",
	"1769869800123":                  "2026-01-31T14:30:00.123Z",
	"1769869800123456":               "2026-01-31T14:30:00.123456Z",
	"@1769869800123456789":           "2026-01-31T14:30:00.123456789Z",
	"@0":                             "1970-01-01T00:00:00.000000001Z",
	"1900-01-01":                     "1970-01-01T00:00:00.000000001Z",
	"9999-12-31":                     "2262-04-11T23:47:16.854775807Z",
}

func TestTimesAsPeopleTypeThem(t *testing.T) {
	for text, want := range accepted {
		at, err := Parse(text, now)
		if got := at.UTC().Format(time.RFC3339Nano); err != nil || got != want {
			t.Errorf("Parse(%q) = %s, %v; want %s", text, got, err, want)
		}
	}
}

func TestErrorsNameTheCause(t *testing.T) {
	for text, want := range map[string]string{
		"":                    "is not a time",
		"soon":                "is not a time",
		"15":                  "is not a time",
		"01/02/2026":          "is not a time",
		"25:00":               "is not a time",
		"0":                   "now or 1970",
		"3M":                  "minutes or months",
		"2026-02-30":          "not a date that exists",
		"9999999999999999999": "too large",
	} {
		if _, err := Parse(text, now); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("Parse(%q) failed with %v; want %q", text, err, want)
		}
	}
}

func TestRange(t *testing.T) {
	early, late := Time{now}, Time{now.Add(time.Hour)}
	if CheckRange(late, early) == nil {
		t.Error("a reversed range passed")
	}
	for _, good := range [][2]Time{{early, late}, {{}, early}, {late, {}}, {}} {
		if err := CheckRange(good[0], good[1]); err != nil {
			t.Error(err)
		}
	}
	if got := (Time{}).UnixNano(); got != 0 {
		t.Errorf("an absent flag is %d", got)
	}
}

func FuzzParse(f *testing.F) {
	for text := range accepted {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		at, err := Parse(text, now)
		if err == nil && (at.UnixNano() <= 0 || at.After(time.Unix(0, math.MaxInt64))) {
			t.Fatalf("Parse(%q) = %v, which a query cannot hold", text, at)
		}
	})
}
