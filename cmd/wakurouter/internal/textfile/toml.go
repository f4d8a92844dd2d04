package textfile

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/BurntSushi/toml"
)

var beforeQuotes = regexp.MustCompile(`(?m)^[^"'\n]*`)

// DecodeTOML returns a document's keys, with their values as the parser has them.
func DecodeTOML(text string) (document map[string]any, err error) {
	text = beforeQuotes.ReplaceAllStringFunc(text, func(syntax string) string {
		return strings.ReplaceAll(syntax, "\u00a0", " ") // as text pasted from a web page has
	})
	if _, err := toml.Decode(text, &document); err != nil {
		return nil, explainSyntax(text, err)
	}
	return document, nil
}

// explainSyntax says what to do about the usual slips. It leaves the parser's
// own words out where they could quote a secret.
func explainSyntax(text string, err error) error {
	syntax, ok := errors.AsType[toml.ParseError](err)
	if !ok {
		return err
	}
	// The parser counts a line late when the fault is at a line's end.
	number := 1 + strings.Count(text[:max(0, min(syntax.Position.Start, len(text)))], "\n")
	line := strings.Split(text, "\n")[number-1]
	key, value, assigns := strings.Cut(line, "=")
	value = strings.TrimSpace(value)
	advice := syntax.Message
	switch {
	case strings.Contains(advice, "already"): // a key that is defined twice
	case strings.ContainsAny(line, "“”‘’„"):
		advice = `TOML needs straight quotes ("), not curly ones`
	case strings.Contains(value, `\`):
		advice = "text with a backslash needs single quotes around it"
	case strings.HasPrefix(line, "```"):
		advice = "remove this Markdown fence"
	case assigns && !strings.Contains(key, "://") && !strings.ContainsAny(value, `"'`): // or else the = is inside a URL
		advice = "the value of " + strconv.Quote(strings.TrimSpace(key)) + " needs quotes around it"
	case mayHoldSecret(syntax.LastKey + line):
		advice = `not in the form key = "value"`
	}
	return fmt.Errorf("line %d: %s", number, advice)
}

func mayHoldSecret(text string) bool {
	return slices.ContainsFunc([]string{"token", "key", "password", "store", "url"}, func(word string) bool {
		return strings.Contains(strings.ToLower(text), word)
	})
}
