package units

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

type quantity interface {
	~int64
	fmt.Stringer
}

func check[Q quantity](t *testing.T, parse func(string) (Q, error), good map[string]int64, bad map[string]string) {
	t.Helper()
	for text, want := range good {
		if got, err := parse(text); err != nil || int64(got) != want {
			t.Errorf("%q: got %d, %v; want %d", text, got, err, want)
		}
		readsBack(t, parse, text)
	}
	for text, cause := range bad {
		if got, err := parse(text); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%q: got %d, %v; want an error with %q", text, got, err, cause)
		}
	}
}

func readsBack[Q quantity](t *testing.T, parse func(string) (Q, error), text string) {
	t.Helper()
	value, err := parse(text)
	if err != nil {
		return
	}
	if again, err := parse(value.String()); err != nil || again != value || value < 0 {
		t.Errorf("%q is %d and prints as %q, which reads as %d, %v", text, value, value.String(), again, err)
	}
}

func TestSizes(t *testing.T) {
	check(t, ParseSize, map[string]int64{
		"0": 0, "1500": 1500, "010": 10, "1,048,576": 1 << 20, "12 bytes": 12, "64k": 64_000, "1KiB": 1024, "2Mi": 2 << 20,
		"10GB": 10e9, "10gb": 10e9, "10 GiB": 10 << 30, " 10\u00a0GiB\r\n": 10 << 30, "1.5G": 15e8, ".5TB": 5e11,
	}, map[string]string{
		"": "not a size", "GB": "not a size", "1,5GB": "not a size", "1,500GB": "not a size", "10 GBs": "not a size",
		"1.000": "add a unit", "-1GB": "negative", "99999PB": "too large", "0.0001k": "too small",
		strings.Repeat("9", 200): "too long",
	})
}

func TestCounts(t *testing.T) {
	check(t, ParseCount, map[string]int64{
		"0": 0, "010": 10, "+7": 7, "10000": 1e4, "10,000": 1e4, "10_000": 1e4, "1\u202f000 000": 1e6, "10k": 1e4, "1.5M": 15e5,
	}, map[string]string{
		"": "whole number", "10.000": "whole number", "1,5": "whole number", "1.0005k": "whole number",
		"-3": "negative", "9223372036854775808": "too large",
	})
}

func TestDurations(t *testing.T) {
	const hour = int64(time.Hour)
	check(t, ParseDuration, map[string]int64{
		"0": 0, "0s": 0, "500ms": 5e8, "90 s": 9e10, "5m": 3e11, "1h30m": hour * 3 / 2, "1H30M": hour * 3 / 2, "1.5h": hour * 3 / 2,
		"48H": 48 * hour, "7d": 168 * hour, "2 Weeks": 336 * hour, "1 day, 2 hours": 26 * hour, "1y": 8760 * hour, "3µs": 3000,
	}, map[string]string{
		"": "not a duration", "60": "a number and a unit", "1h30": "not a duration", "1,5h": "not a duration",
		"3 months": "not a duration", "6M": "minutes or months", "-1h": "negative", "300y": "too large",
	})
}

func TestValuesPrintShort(t *testing.T) {
	got := fmt.Sprint(Size(10e9), Size(4<<20), Size(1001), Duration(36*time.Hour), Duration(time.Minute), Duration(0))
	if want := "10GB 4MiB 1001B 1d12h 1m 0s"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func FuzzValuesReadBack(f *testing.F) {
	for _, seed := range []string{"10 GiB", "1,000", "1.5M", "1 day, 2 hours", "0.1ns"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		readsBack(t, ParseSize, text)
		readsBack(t, ParseCount, text)
		readsBack(t, ParseDuration, text)
	})
}
