package printable

import (
	"encoding/json"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"
)

var lines = map[string]string{
	`héllo "世界" 👩‍🚀`:   `héllo "世界" 👩‍🚀`,
	"a\nb\r\tc":        `a\nb\r\tc`,
	"\x1b[2J\a\x7f":    `\x1b[2J\a\x7f`,
	"\u009b31m\u202ex": `\u009b31m\u202ex`,
	"\xff\x00":         `\xff\x00`,
	"\U000e0041":       `\U000e0041`,
}

func TestLine(t *testing.T) {
	for text, want := range lines {
		if got := Line(text); got != want {
			t.Errorf("Line(%q) = %q, want %q", text, got, want)
		}
	}
}

func FuzzNothingUnsafeRemains(f *testing.F) {
	for text := range lines {
		f.Add(text)
	}
	unsafe := func(r rune) bool { return unicode.In(r, unicode.Cc, unicode.Bidi_Control, unicode.Zl, unicode.Zp) }
	f.Fuzz(func(t *testing.T, text string) {
		if line := Line(text); !utf8.ValidString(line) || strings.ContainsFunc(line, unsafe) {
			t.Fatalf("Line(%q) = %q", text, line)
		}
		text = strings.ToValidUTF8(text, "")
		encoded, err := json.Marshal(text)
		if err != nil {
			t.Fatal(err)
		}
		safe := JSON(encoded)
		var decoded string
		if err := json.Unmarshal(safe, &decoded); err != nil || decoded != text || strings.ContainsFunc(string(safe), unsafe) {
			t.Fatalf("JSON(%s) = %s, %v", encoded, safe, err)
		}
	})
}
