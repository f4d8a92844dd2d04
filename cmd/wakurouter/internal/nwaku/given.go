package nwaku

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/textfile"
)

const envPrefix = "WAKUNODE2_"

// launch is how an nwaku node is started.
type launch struct {
	args, env []string
	// locate finds a file that the node names, perhaps inside its container.
	locate func(path string) string
}

// given has the values of each option, by its name. nwaku takes the last of them, unless the option is a list.
type given map[string][]string

// given lays the variables over the file, and the flags over those.
func (l launch) given() (given, error) {
	flags, err := parseFlags(l.args)
	if err != nil {
		return nil, err
	}
	variables, err := parseVariables(l.env)
	if err != nil {
		return nil, err
	}
	maps.Copy(variables, flags)
	files := variables["config-file"]
	if len(files) == 0 {
		return variables, nil
	}
	name := l.locate(files[len(files)-1])
	text, err := textfile.Read(name)
	if err != nil {
		return nil, fmt.Errorf("cannot read nwaku's config-file: %w", err)
	}
	all, err := parseTOML(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	maps.Copy(all, variables)
	delete(all, "config-file")
	return all, nil
}

var flagSyntax = regexp.MustCompile(`(?s)^\s*--?([\w-]+)\s*(?:([=:])\s*(.*))?$`)

// parseFlags takes --name=value and --name:value, and --name alone for true. It also takes a
// value after a space, which nwaku refuses.
func parseFlags(args []string) (given, error) {
	flags := given{}
	for i := 0; i < len(args); i++ {
		if strings.TrimSpace(args[i]) == "" {
			continue
		}
		match := flagSyntax.FindStringSubmatch(args[i])
		if match == nil && strings.HasPrefix(args[i], unknownMark) {
			return nil, errors.New("some of nwaku's flags are the output of a command, which is not run: write them out")
		} else if match == nil {
			return nil, fmt.Errorf("argument %d of nwaku is not of the form --name=value", i+1) // it may be a secret
		}
		name, _ := lookUp(match[1])
		value := match[3]
		if match[2] == "" {
			value = "true"
			if i+1 < len(args) && args[i+1] != "" && !flagSyntax.MatchString(args[i+1]) && !strings.HasPrefix(args[i+1], unknownMark) {
				i++
				value = args[i]
			}
		}
		if err := flags.add(name, value); err != nil {
			return nil, err
		}
	}
	return flags, nil
}

func (g given) add(name, value string) error {
	plain, err := textfile.Unquote(value)
	if err != nil && options[name].why == "" { // any other is not used, and may be a password
		return fmt.Errorf("%s: %w", name, err)
	}
	g[name] = append(g[name], strings.TrimSpace(plain))
	return nil
}

// lists are the options that may be repeated. nwaku does not read them from variables as anyone would write them.
var lists = []string{
	"shard", "content-topic", "protected-shard", "staticnode", "ext-multiaddr", "rate-limit", "rest-allow-origin",
	"dns-addrs-name-server", "discv5-bootstrap-node", "rln-relay-eth-client-address",
}

// misreadVariables names those that we carry over as they were meant, and that nwaku may have ignored.
func misreadVariables(env []string) (keys []string) {
	for _, variable := range env {
		key, value, _ := strings.Cut(variable, "=")
		spelling, isNwakus := strings.CutPrefix(key, envPrefix)
		if name, _ := lookUp(spelling); isNwakus && value != "" && slices.Contains(lists, name) {
			keys = append(keys, key)
		}
	}
	return slices.Compact(slices.Sorted(slices.Values(keys)))
}

// parseVariables takes a list in JSON.
func parseVariables(env []string) (given, error) {
	variables := given{}
	for _, variable := range env {
		key, value, _ := strings.Cut(variable, "=")
		spelling, isNwakus := strings.CutPrefix(key, envPrefix)
		if !isNwakus || strings.TrimSpace(value) == "" {
			continue
		}
		name, _ := lookUp(spelling)
		delete(variables, name)
		items := []json.RawMessage{json.RawMessage(value)}
		if list := strings.Trim(value, `' `); strings.HasPrefix(list, "[") && json.Unmarshal([]byte(list), &items) != nil {
			return nil, fmt.Errorf(`%s is not a list such as ["a","b"]`, key)
		}
		for _, item := range items {
			if err := variables.add(name, string(item)); err != nil {
				return nil, err
			}
		}
	}
	return variables, nil
}

func parseTOML(text string) (given, error) {
	document, err := textfile.DecodeTOML(text)
	if err != nil {
		return nil, err
	}
	keys := given{}
	for _, key := range slices.Sorted(maps.Keys(document)) {
		name, _ := lookUp(key)
		if _, twice := keys[name]; twice {
			return nil, fmt.Errorf("%s is set twice", name)
		}
		items, isList := document[key].([]any)
		if !isList {
			items = []any{document[key]}
		}
		for _, item := range items {
			switch item.(type) {
			case string, int64, bool:
				if err := keys.add(name, fmt.Sprint(item)); err != nil {
					return nil, err
				}
			default:
				return nil, fmt.Errorf("%.60q: nwaku takes text in quotes, a whole number, true or false, and no tables", key)
			}
		}
	}
	return keys, nil
}
