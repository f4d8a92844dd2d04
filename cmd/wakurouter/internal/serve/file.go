package serve

import (
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"

	"github.com/alecthomas/kong"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/textfile"
)

func readConfigFile(name string, flags []*kong.Flag) (map[string]given, error) {
	text, err := textfile.Read(name)
	if err != nil {
		return nil, fmt.Errorf("cannot read the configuration: %w", err)
	}
	document, err := textfile.DecodeTOML(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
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
		return fmt.Errorf("%s: %w", f.name, f.unknown(key, name))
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

func (f configFile) unknown(key, name string) error {
	if advice := nwakuAdvice(name, ""); advice != "" {
		return fmt.Errorf("the key %.80q %s", key, advice)
	}
	if guess := nearest(name, slices.Sorted(maps.Keys(f.flags))); slips(name, guess) <= max(2, len(guess)/4) {
		return fmt.Errorf("unknown key %.80q: did you mean %q?", key, guess)
	}
	return fmt.Errorf("unknown key %.80q: `wakurouter config` prints them all", key)
}
