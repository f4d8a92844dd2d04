package nwaku

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
	"mvdan.cc/sh/v3/shell"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/textfile"
)

// service is one of a compose file. Each of the nodes may be a text, a list or a table.
type service struct {
	Image                                              string
	Entrypoint, Command, Environment, Volumes, Extends yaml.Node
	EnvFile                                            yaml.Node `yaml:"env_file"`
}

func (r *reader) readCompose(ctx context.Context, text, name string) (launch, error) {
	var file struct{ Services map[string]service }
	if err := yaml.Unmarshal([]byte(text), &file); err != nil {
		return launch{}, explainYAML(text, err)
	}
	if err := r.readDotEnv(); err != nil {
		return launch{}, err
	}
	if name == "" {
		var nodes []string
		for name, s := range file.Services {
			if image, _ := interpolate(s.Image, r.env); isProgram(image) {
				nodes = append(nodes, name)
			}
		}
		if len(nodes) != 1 {
			return launch{}, fmt.Errorf("%d services have nwaku's image: name one after the file, of %s", len(nodes), strings.Join(slices.Sorted(maps.Keys(file.Services)), ", "))
		}
		name = nodes[0]
	}
	s, has := file.Services[name]
	if !has {
		return launch{}, fmt.Errorf("it has no service %.60q", name)
	}
	r.noteOtherParts(s)
	values := composeValues{env: r.env}
	env, args := r.environmentOf(s, &values), slices.Concat(values.words(s.Entrypoint), values.words(s.Command))
	for _, volume := range values.items(s.Volumes, "source", "target") {
		r.mount(volume)
	}
	if r.noteUnset(values.unset); values.err != nil {
		return launch{}, values.err
	}
	return r.readContainer(ctx, args, env)
}

// noteOtherParts names what compose would merge into a service.
func (r *reader) noteOtherParts(s service) {
	const mend = ", which was not read: convert what `docker compose config` prints"
	if !s.Extends.IsZero() {
		r.notes = append(r.notes, "the service extends another"+mend)
	}
	entries, _ := os.ReadDir(r.dir) // if it cannot be listed, there is nothing to name
	for _, entry := range entries {
		if overrideFile.MatchString(entry.Name()) {
			r.notes = append(r.notes, "compose may add "+entry.Name()+mend)
		}
	}
}

var overrideFile = regexp.MustCompile(`^(docker-)?compose\.override\.ya?ml$`)

// explainYAML says what to do about the slips of pasting.
func explainYAML(text string, err error) error {
	for i, line := range strings.Split(text, "\n") {
		switch {
		case strings.HasPrefix(line, "```"):
			return fmt.Errorf("line %d: remove this Markdown fence", i+1)
		case strings.HasPrefix(strings.TrimLeft(line, " "), "\t"), strings.Contains(line, "\u00a0"):
			return fmt.Errorf("line %d: YAML needs plain spaces, not tabs or no-break spaces", i+1)
		}
	}
	return err
}

func (r *reader) environmentOf(s service, values *composeValues) (env []string) {
	for _, name := range values.items(s.EnvFile, "path") {
		variables, err := readEnvFile(r.beside(name))
		env, values.err = append(env, variables...), cmp.Or(values.err, err)
	}
	var table map[string]*string
	if s.Environment.Decode(&table) != nil { // so it is a list
		for _, variable := range values.items(s.Environment) {
			env = append(env, passedOn(variable, r.env))
		}
	}
	for name, value := range table {
		if value != nil {
			name += "=" + values.text(*value)
		}
		env = append(env, passedOn(name, r.env))
	}
	return env
}

// readContainer takes a container's command, which may leave out the image's program, or be a shell's.
func (r *reader) readContainer(ctx context.Context, args, env []string) (launch, error) {
	if len(args) == 0 || strings.HasPrefix(args[0], "-") {
		return launch{args: args, env: env, locate: r.locate}, nil
	}
	if programAt(args) >= 0 {
		return r.launchOf(args, env)
	}
	if slices.Contains([]string{"sh", "bash", "ash"}, path.Base(args[0])) && len(args) > 1 {
		if args = args[1:]; strings.HasPrefix(args[0], "-") && strings.Contains(args[0], "c") && len(args) > 1 {
			return r.readScript(ctx, args[1], nil, env)
		}
	}
	name := r.locate(args[0])
	script, err := textfile.Read(name)
	if err != nil {
		return launch{}, fmt.Errorf("the service runs a script that cannot be read here: %w", err)
	}
	found, err := r.readScript(ctx, script, args[1:], env)
	if err != nil {
		err = fmt.Errorf("%s: %w", name, err)
	}
	return found, err
}

// composeValues reads the values of a service with their variables put in, and keeps the first fault.
type composeValues struct {
	env, unset []string
	err        error
}

func (v *composeValues) text(raw string) string {
	text, unset := interpolate(raw, v.env)
	v.unset = append(v.unset, unset...)
	return text
}

// items takes one text or a list. Of an item that is a table, it joins the values of the keys with colons.
func (v *composeValues) items(node yaml.Node, keys ...string) (texts []string) {
	var nodes []yaml.Node
	if node.Decode(&nodes) != nil {
		nodes = []yaml.Node{node}
	}
	for _, item := range nodes {
		var table map[string]yaml.Node
		var text string
		if len(keys) > 0 && item.Decode(&table) == nil {
			for _, key := range keys {
				text += ":" + table[key].Value
			}
			text = text[1:]
		} else if item.Decode(&text) != nil {
			v.err = cmp.Or(v.err, fmt.Errorf("line %d: the item needs quotes around it", item.Line))
		}
		texts = append(texts, v.text(text))
	}
	return texts
}

// words splits a command that is one text, with quotes as a shell has them.
func (v *composeValues) words(node yaml.Node) []string {
	var line string
	if node.Decode(&line) != nil {
		return v.items(node)
	}
	// Compose has put in the variables, and a shell inside the container may have its own. YAML
	// may have folded the line end after a backslash into a space.
	hide, show := strings.NewReplacer("$", "\ue000", "`", "\ue001", "\\\n", " ", "\\ --", " --"), strings.NewReplacer("\ue000", "$", "\ue001", "`")
	words, err := shell.Fields(escapeOperators(hide.Replace(mendLineEnds(v.text(line)))), func(string) string { return "" })
	if err != nil {
		v.err = cmp.Or(v.err, fmt.Errorf("line %d: %w", node.Line, err))
	}
	for i, word := range words {
		words[i] = show.Replace(word)
	}
	return words
}

var composeVariable = regexp.MustCompile(`\$(?:\$|(\w+)|\{(\w+)(?:(:?)([-+?])((?:[^{}]|\{[^{}]*\})*))?\})`)

// interpolate puts variables in as compose does, and names those that it lacked.
func interpolate(raw string, env []string) (text string, unset []string) {
	text = composeVariable.ReplaceAllStringFunc(raw, func(use string) string {
		if use == "$$" {
			return "$"
		}
		match := composeVariable.FindStringSubmatch(use)
		name, operator := match[1]+match[2], match[4]
		value, isSet := lookUpVariable(name, env)
		isSet = isSet && (value != "" || match[3] == "")
		switch {
		case operator == "-" && !isSet, operator == "+" && isSet:
			var inner []string
			value, inner = interpolate(match[5], env)
			unset = append(unset, inner...)
		case !isSet && operator != "+":
			unset = append(unset, name)
		}
		return value
	})
	return text, unset
}
