package serve

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/alecthomas/kong"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/printable"
	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/textfile"
)

// NodeFile gives a client command --config. Each of the command's flags that has the variable
// of a setting also takes that setting from the file.
type NodeFile struct {
	Config textfile.Path `env:"WAKUROUTER_CONFIG" placeholder:"FILE" help:"A local node's file of settings, from which to take those that this command shares with serve."`
}

// BeforeResolve is kong's hook between defaults and flags.
func (*NodeFile) BeforeResolve(parse *kong.Context, env environ) error {
	typed := typedFlags(parse)
	values, err := readNodeFile(parse, env)
	if err != nil {
		if typed["config"] || !typed["node"] && env.get(envName("node")) == "" {
			return err
		}
		// The variable may be there for serve, and its file closed to this user.
		fmt.Fprintln(os.Stderr, "wakurouter: going on without WAKUROUTER_CONFIG:", printable.Line(err.Error()))
	}
	isGiven := func(name string) bool { return typed[name] || env.get(envName(name)) != "" }
	for _, flag := range parse.Selected().Flags {
		plain := strings.TrimSuffix(flag.Name, "-file") // a secret and its file are one setting here
		if !slices.Contains(flag.Envs, envName(flag.Name)) || isGiven(plain) || isGiven(plain+"-file") {
			continue
		}
		value, has := values[flag.Name]
		if !has {
			value.text = flag.Default // which an empty variable has displaced
		}
		if has || flag.HasDefault {
			if err := value.applyTo(flag); err != nil {
				return err
			}
		}
	}
	return nil
}

func readNodeFile(parse *kong.Context, env environ) (map[string]given, error) {
	file, err := configFileName(parse, env)
	if err != nil || file == "" {
		return nil, err
	}
	parser, err := kong.New(&settingsOnly{}, ParserOptions(env)...)
	if err != nil {
		return nil, err
	}
	values, err := readConfigFile(string(file), settingFlags(parser.Model.Children[0]))
	if err != nil {
		return nil, err
	}
	return values, nil
}
