package serve

import (
	"errors"
	"fmt"
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/BurntSushi/toml"
	"github.com/alecthomas/kong"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/textfile"
)

// nwakuKeys names our setting for the nwaku keys that operators bring along.
var nwakuKeys = map[string]string{
	"listen-address": "listen", "tcp-port": "listen", "websocket-port": "listen", "websocket-support": "listen",
	"ext-multiaddr": "announce", "dns4-domain-name": "announce", "nodekey": "node-key",
	"websocket-secure-cert-path": "tls-cert", "websocket-secure-key-path": "tls-key",
	"staticnode": "peer", "storenode": "store-peer", "num-shards-in-network": "cluster-shards",
	"store-message-db-url": "store", "store-message-retention-policy": "retention-age",
	"filter-subscription-timeout": "filter-ttl", "rest-address": "http", "rest-port": "http",
	"rln-relay": "rln", "rln-relay-eth-client-address": "rln-rpc-url", "rln-relay-eth-contract-address": "rln-contract",
	"rln-relay-chain-id": "rln-chain-id", "rln-relay-epoch-sec": "rln-epoch",
}

var beforeQuotes = regexp.MustCompile(`(?m)^[^"'\n]*`)

func readConfigFile(name string, flags []*kong.Flag) (map[string]given, error) {
	text, err := textfile.Read(name)
	if err != nil {
		return nil, fmt.Errorf("cannot read the configuration: %w", err)
	}
	text = beforeQuotes.ReplaceAllStringFunc(text, func(syntax string) string {
		return strings.ReplaceAll(syntax, "\u00a0", " ") // as text pasted from a web page has
	})
	var document map[string]any
	if _, err := toml.Decode(text, &document); err != nil {
		return nil, fmt.Errorf("%s: %w", name, explainSyntax(text, err))
	}
	file := configFile{name: name, flags: map[string]*kong.Flag{}, values: map[string]given{}}
	for _, flag := range flags {
		file.flags[flag.Name] = flag
	}
	return file.values, file.addTable("", document)
}

type configFile struct {
	name   string
	flags  map[string]*kong.Flag
	values map[string]given
}

// addTable flattens tables, so that age under [retention] is retention-age.
func (f configFile) addTable(prefix string, table map[string]any) error {
	for _, key := range slices.Sorted(maps.Keys(table)) {
		var err error
		if inner, ok := table[key].(map[string]any); ok {
			err = f.addTable(prefix+key+".", inner)
		} else {
			err = f.add(prefix+key, table[key])
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (f configFile) add(key string, value any) error {
	name := strings.NewReplacer("_", "-", ".", "-").Replace(strings.ToLower(strings.TrimLeft(key, "-")))
	flag := f.flags[name]
	if flag == nil {
		guess := nwakuKeys[name]
		if guess == "" {
			guess = nearest(name, slices.Sorted(maps.Keys(f.flags)))
		}
		return fmt.Errorf("%s: unknown key %.80q: did you mean %q?", f.name, key, guess)
	}
	source := f.name + ": " + key
	if _, twice := f.values[name]; twice {
		return fmt.Errorf("%s: %s is set twice", source, name)
	}
	items, isList := value.([]any)
	if !isList {
		items = []any{value}
	} else if flag.Target.Kind() != reflect.Slice {
		return fmt.Errorf("%s: takes one value, not a list", source)
	}
	texts := make([]string, len(items))
	for i, item := range items {
		switch item := item.(type) {
		case string, int64, bool:
			texts[i] = fmt.Sprint(item)
		case float64:
			if _, fractional := flag.Target.Interface().(proofOfWork); !fractional {
				// 10.000 may be ten thousand, and by now looks like 10.
				return fmt.Errorf("%s: takes no fraction or exponent: write a whole number, or a value with its unit in quotes", source)
			}
			texts[i] = fmt.Sprint(item)
		default:
			return fmt.Errorf("%s: takes text in quotes, a whole number, true or false", source)
		}
	}
	text := strings.Join(texts, "")
	if isList {
		text = kong.JoinEscaped(texts, flag.Tag.Sep)
	}
	f.values[name] = given{source: source, text: text}
	return nil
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
