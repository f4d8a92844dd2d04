package serve

import (
	"regexp"
	"strings"

	"github.com/alecthomas/kong"
)

const hidden = "(hidden)"

var longFlag = regexp.MustCompile(`(?s)^--([a-z][a-z0-9-]*)(?:([=:])(.*))?$`)

// PublicFlags returns a node's flags as --name=value, fit for a report that is passed around.
// They may be another program's, so a value is shown only if it is known to be no secret.
func PublicFlags(args []string) []string {
	known := map[string]*kong.Flag{}
	for _, flag := range kong.Must(&Settings{}, ParserOptions(nil)...).Model.Flags {
		known[flag.Name] = flag
	}
	var public []string
	for i := 0; i < len(args); i++ {
		parts := longFlag.FindStringSubmatch(args[i])
		if parts == nil {
			public = append(public, hidden)
			continue
		}
		name, flag, value, hasValue := "--"+parts[1], known[parts[1]], parts[3], parts[2] != ""
		if !hasValue && i+1 < len(args) && takesAsValue(flag, args[i+1]) {
			i++
			value, hasValue = args[i], true
		}
		if hasValue {
			name += "=" + publicValue(flag, value)
		}
		public = append(public, name)
	}
	return public
}

func takesAsValue(flag *kong.Flag, next string) bool {
	if flag == nil {
		return !longFlag.MatchString(next)
	}
	return !flag.IsBool()
}

// publicValue hides all of a URL but its scheme, since a password or a key may be in any part.
func publicValue(flag *kong.Flag, value string) string {
	if flag == nil {
		if value == "true" || value == "false" {
			return value
		}
		return hidden
	}
	switch flag.Target.Interface().(type) {
	case secret, []secret:
		return hidden
	case storeChoice:
		if new(storeChoice).UnmarshalText([]byte(value)) != nil {
			return hidden
		}
	}
	if scheme, _, isURL := strings.Cut(value, "://"); isURL && scheme != "enrtree" {
		return scheme + "://" + hidden
	}
	return value
}
