package serve

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
	"github.com/alecthomas/kong"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/textfile"
)

const envPrefix = "WAKUROUTER_"

// given is the value that the environment or the file has for one setting.
type given struct {
	// source names the variable, or the file and key, for errors.
	source string
	// text is what would follow the flag.
	text string
}

// BeforeResolve is kong's hook between defaults and flags. It lays the preset over the
// defaults, the file over that, and the environment over the file.
func (s *Settings) BeforeResolve(parse *kong.Context, env environ) error {
	s.flags = settingFlags(parse.Selected())
	s.warnings = append(strayVariables(parse.Model, env), nwakuVariables(env)...)

	s.typed = typedFlags(parse)
	for _, flag := range s.flags {
		if flag.Name == "preset" {
			s.Node.Preset = parse.FlagValue(flag).(preset)
		}
	}
	file, err := configFileName(parse, env)
	if err != nil {
		return err
	}
	s.Config = file
	if err = s.resolve(file, env); err != nil && s.outlivesFile && file != "" {
		s.fileFault = err
		return s.resolve("", env)
	}
	return err
}

func (s *Settings) resolve(file textfile.Path, env environ) (err error) {
	values := map[string]given{}
	if file != "" {
		if values, err = readConfigFile(string(file), s.flags); err != nil {
			return err
		}
		if len(values) == 0 {
			s.warnings = append(s.warnings, fmt.Sprintf("%s has no settings in it", file))
		}
	}
	s.named = map[string]bool{}
	for _, flag := range s.flags {
		if text := env.get(envName(flag.Name)); text != "" {
			values[flag.Name] = given{source: envName(flag.Name), text: text}
		}
		value, ok := values[flag.Name]
		if s.named[flag.Name] = ok || s.typed[flag.Name]; ok && !s.typed[flag.Name] {
			if err := value.applyTo(flag); err != nil {
				return err
			}
		}
	}
	return s.applyPreset()
}

func typedFlags(parse *kong.Context) map[string]bool {
	typed := map[string]bool{}
	for _, step := range parse.Path {
		if step.Flag != nil {
			typed[step.Flag.Name] = true
		}
	}
	return typed
}

// configFileName is that of --config, or else of its variable.
func configFileName(parse *kong.Context, env environ) (textfile.Path, error) {
	flags := parse.Selected().Flags
	flag := flags[slices.IndexFunc(flags, func(f *kong.Flag) bool { return f.Name == "config" })]
	if variable := envName(flag.Name); !typedFlags(parse)[flag.Name] {
		if err := (given{variable, env.get(variable)}).applyTo(flag); err != nil {
			return "", err
		}
	}
	return parse.FlagValue(flag).(textfile.Path), nil
}

// settingFlags leaves out --config and a command's own flags, which are in no group.
func settingFlags(command *kong.Node) []*kong.Flag {
	return slices.DeleteFunc(slices.Clone(command.Flags), func(f *kong.Flag) bool { return f.Group == nil })
}

func (s *Settings) applyPreset() error {
	values := s.Node.Preset.values()
	for _, flag := range s.flags {
		if text, gives := values[flag.Name]; gives && !s.named[flag.Name] {
			if err := (given{"preset " + string(s.Node.Preset), text}).applyTo(flag); err != nil {
				return err
			}
		}
	}
	return nil
}

func (g given) applyTo(flag *kong.Flag) error {
	flag.Target.SetZero() // a list replaces the default, and does not add to it
	scanner := kong.ScanFromTokens(kong.Token{Type: kong.FlagValueToken, Value: strings.TrimSpace(g.text)})
	if err := flag.Parse(scanner, flag.Target); err != nil {
		return fmt.Errorf("%s: %w", g.source, errors.Unwrap(err))
	}
	return nil
}

// environ is the environment, as os.Environ returns it.
type environ []string

// get treats an empty variable as unset, since that is how templates leave one.
func (e environ) get(name string) string {
	for _, variable := range e {
		if value, ok := strings.CutPrefix(variable, name+"="); ok {
			if inside, err := textfile.Unquote(value); err == nil && inside == "" {
				return ""
			}
			return strings.TrimSpace(value)
		}
	}
	return ""
}

func envName(flag string) string {
	return envPrefix + strings.ToUpper(strings.ReplaceAll(flag, "-", "_"))
}

// strayVariables describes the variables with our prefix that no command reads.
// They are no error: Kubernetes makes such variables from a service's name.
func strayVariables(app *kong.Application, env environ) []string {
	known := map[string]bool{}
	for _, command := range app.Leaves(false) {
		for _, flag := range command.Flags {
			if command.Name == "serve" {
				known[envName(flag.Name)] = true
			}
			for _, name := range flag.Envs {
				known[name] = true
			}
		}
	}
	var warnings []string
	for _, variable := range env {
		name, _, _ := strings.Cut(variable, "=")
		if upper := strings.ToUpper(name); strings.HasPrefix(upper, envPrefix) && !known[name] {
			warnings = append(warnings, fmt.Sprintf("%s is not a setting, and is ignored: the nearest is %s",
				name, nearest(upper, slices.Sorted(maps.Keys(known)))))
		}
	}
	return warnings
}

// nearest returns the candidate that name most likely stands for.
func nearest(name string, candidates []string) string {
	return slices.MinFunc(candidates, func(a, b string) int { return slips(name, a) - slips(name, b) })
}

// slips counts the edits that lead from name to candidate.
func slips(name, candidate string) int {
	name = name[:min(len(name), 100)]
	edits := levenshtein.ComputeDistance(name, candidate)
	if len(name) > 2 && (strings.Contains(candidate, name) || strings.Contains(name, candidate)) {
		return min(edits, 2) // a word left out or added counts as a slip
	}
	return edits
}
