package serve

import (
	"fmt"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/alecthomas/kong"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/textfile"
)

// unquoteAll takes the quotes off each value of every command, whatever its source. A field
// that must see them has the tag verbatim.
func unquoteAll(parser *kong.Kong) error {
	return kong.Visit(parser.Model, func(node kong.Visitable, next kong.Next) error {
		if value, is := node.(*kong.Value); is && !value.Tag.Has("verbatim") {
			value.Mapper = unquoting{value.Mapper, value.IsBool()}
		}
		return next(nil)
	})
}

type unquoting struct {
	inner  kong.Mapper
	isBool bool
}

func (u unquoting) IsBool() bool { return u.isBool }

func (u unquoting) Decode(ctx *kong.DecodeContext, target reflect.Value) error {
	var tokens []kong.Token
	switch next := ctx.Scan.Peek(); {
	case ctx.Value.Flag == nil && ctx.Value.IsSlice():
		tokens = ctx.Scan.PopWhile(kong.Token.IsValue)
	case next.Type == kong.FlagValueToken, next.IsValue() && !u.isBool:
		tokens = append(tokens, ctx.Scan.Pop())
	}
	for _, token := range slices.Backward(tokens) {
		if text, isText := token.Value.(string); isText {
			var err error
			if token.Value, err = u.clean(ctx.Value, text); err != nil {
				return err
			}
		}
		ctx.Scan.PushToken(token)
	}
	return u.inner.Decode(ctx, target)
}

func (u unquoting) clean(value *kong.Value, text string) (string, error) {
	if value.Name == "data-dir" && isQuotedDirectory(text) {
		return text, nil
	}
	if value.Flag != nil && value.IsSlice() {
		return unquoteList(text, value.Tag.Sep)
	}
	text, err := textfile.Unquote(text)
	if word, is := map[string]string{"on": "true", "off": "false"}[strings.ToLower(text)]; is && u.isBool {
		text = word
	}
	return text, err
}

var bracketedList = regexp.MustCompile(`(?s)^\s*\[\s*((?:["'].*["'])?)[\s,]*\]\s*$`)

// unquoteList takes "a,b", and "a", "b" with or without brackets around it.
func unquoteList(text string, separator rune) (string, error) {
	if whole, err := textfile.Unquote(text); err == nil {
		text = whole
	}
	text = bracketedList.ReplaceAllString(text, "$1")
	items := kong.SplitEscaped(text, separator)
	cleaned := make([]string, len(items))
	for i, item := range items {
		var err error
		if cleaned[i], err = textfile.Unquote(item); err != nil {
			return "", err
		}
	}
	if slices.Equal(cleaned, items) {
		return text, nil
	}
	return kong.JoinEscaped(cleaned, separator), nil
}

// isQuotedDirectory reports whether the quotes are part of a directory's name. The first release
// made such directories, and they hold a node's key and history.
func isQuotedDirectory(name string) bool {
	if plain, err := textfile.Unquote(name); err == nil && plain == name {
		return false
	}
	info, err := os.Stat(name)
	return err == nil && info.IsDir()
}

// quoteCautions describes the quotes that could have been meant either way.
func (s *Settings) quoteCautions() (cautions []string) {
	if dir := string(s.Node.DataDir); isQuotedDirectory(dir) {
		cautions = append(cautions, fmt.Sprintf("data-dir is ./%s, with the quotes in its name, since that exists: stop the node and move it to where you meant", dir))
	}
	return slices.Concat(cautions,
		textfile.QuoteCautions("http-token", string(s.HTTP.Token), s.HTTP.TokenFile),
		textfile.QuoteCautions("mail-password", string(s.Mail.Password), s.Mail.PasswordFile))
}
