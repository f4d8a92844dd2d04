package textfile

import (
	"errors"
	"os"
	"regexp"
	"strings"
)

// A shell removes the quotes around a value. Docker's env files, a compose file's lists and
// Windows's cmd leave them in.
var quotePairs = [][2]string{{`"`, `"`}, {`'`, `'`}, {"“", "”"}, {"‘", "’"}, {"„", "“"}}

var errOpenQuote = errors.New("the value begins with a quote and does not end with its pair: remove the quotes, and any comment after them")

var quotedWithComment = regexp.MustCompile(`^(".*"|'.*')\s+#`)

// cutQuotes returns what one pair of quotes encloses.
func cutQuotes(text string) (inside string, isQuoted bool) {
	for _, pair := range quotePairs {
		if rest, opens := strings.CutPrefix(text, pair[0]); opens {
			if inside, closes := strings.CutSuffix(rest, pair[1]); closes {
				return inside, true
			}
		}
	}
	return text, false
}

// Unquote returns a value without the quotes around it. One that has none comes back as it is.
func Unquote(text string) (string, error) {
	trimmed := strings.TrimSpace(text)
	for _, pair := range quotePairs {
		if !strings.HasPrefix(trimmed, pair[0]) {
			continue
		}
		inside, isQuoted := cutQuotes(trimmed)
		if !isQuoted || strings.Contains(inside, pair[1]) {
			return "", errOpenQuote
		}
		return Unquote(inside)
	}
	return text, nil
}

// QuoteCautions describes the quotes around what Passphrase returns, which may not have been meant as part of it.
func QuoteCautions(name, value string, file Path) []string {
	if info, err := os.Stat(string(file)); err == nil && info.Mode().IsRegular() { // a pipe can be read only once
		value, _ = Read(string(file))
	}
	value = strings.TrimSpace(value)
	if _, isQuoted := cutQuotes(value); !isQuoted && !quotedWithComment.MatchString(value) {
		return nil
	}
	return []string{name + " is in quotes, which are taken as part of it: remove them if they are not"}
}
