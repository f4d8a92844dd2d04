// Package printable makes text from peers safe to show in a terminal.
package printable

import (
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// Line escapes, as Go source would, whatever could move the cursor, start a new
// line or reorder what is shown, and bytes that are not UTF-8.
func Line(text string) string {
	var line strings.Builder
	for text != "" {
		r, size := utf8.DecodeRuneInString(text)
		if invalid := r == utf8.RuneError && size == 1; invalid || !shown(r) {
			quoted := strconv.QuoteToASCII(text[:size])
			line.WriteString(quoted[1 : len(quoted)-1])
		} else {
			line.WriteString(text[:size])
		}
		text = text[size:]
	}
	return line.String()
}

// JSON escapes the same characters in compact JSON, whose meaning stays.
// encoding/json leaves the 8-bit controls and the direction overrides as they are.
func JSON(encoded []byte) []byte {
	safe := make([]byte, 0, len(encoded))
	for _, r := range string(encoded) {
		if shown(r) {
			safe = utf8.AppendRune(safe, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			safe = fmt.Appendf(safe, `\u%04x`, unit)
		}
	}
	return safe
}

// shown admits the joiners, which emoji and several scripts need.
func shown(r rune) bool { return unicode.IsGraphic(r) || unicode.Is(unicode.Join_Control, r) }
