package nwaku

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/textfile"
)

// reader finds out how a node is started, and keeps what the operator should know of that.
type reader struct {
	// dir is where relative paths start.
	dir string
	env []string
	// mounts leads from a path in the node's container to one on this machine.
	mounts map[string]string
	notes  []string
}

var (
	composeSyntax = regexp.MustCompile(`(?m)^["']?services["']?\s*:`)
	unitSyntax    = regexp.MustCompile(`(?m)^\s*ExecStart\s*=`)
	// A shell's variable has no - in its name, nor a space before its =.
	tomlSyntax = regexp.MustCompile(`(?m)^[\s\x{a0}]*(\w+-[\w-]+=|[\w-]+[ \t\x{a0}]+=)`)
	flagsFirst = regexp.MustCompile(`\A(\s*(#.*)?\n)*\s*--`)
	comments   = regexp.MustCompile(`(?m)^\s*#.*$`)
)

// read takes a file, or - for stdin, then perhaps the name of a compose file's service, and then flags. Each may be left out.
func (r *reader) read(ctx context.Context, args []string, stdin io.Reader) (given, error) {
	first := slices.IndexFunc(args, func(arg string) bool { return strings.HasPrefix(arg, "--") })
	if first < 0 {
		first = len(args)
	}
	words, flags := args[:first], slices.DeleteFunc(slices.Clone(args[first:]), func(arg string) bool { return arg == "--" })
	found, fromFile := launch{env: r.env, locate: r.locate}, given{}
	var err error
	switch {
	case len(args) > 0 && isCommandLine(args[0]):
		found, fromFile, err = r.readText(ctx, "", args[0], "")
		flags = args[1:]
	case len(words) == 0:
		found.args, flags = flags, nil
	case programAt(args) >= 0:
		found, err = r.launchOf(args, r.env)
		flags = nil
	case len(words) <= 2:
		found, fromFile, err = r.readFile(ctx, words[0], strings.Join(words[1:], ""), stdin)
	default:
		err = errors.New("give one file, or nwaku's command line")
	}
	if err != nil {
		return nil, err
	}
	all, err := found.given()
	if err != nil {
		return nil, err
	}
	if keys := misreadVariables(found.env); len(keys) > 0 {
		r.notes = append(r.notes, "these are taken as written, but nwaku 0.37 does not read a list from a variable that way, so see what it really used: "+strings.Join(keys, ", "))
	}
	last, err := launch{args: flags, locate: r.locate}.given()
	maps.Copy(fromFile, all)
	maps.Copy(fromFile, last)
	if err == nil && len(fromFile) == 0 {
		err = errors.New("found no setting of nwaku's: give its TOML file, script, unit or compose file, its flags, or its " + envPrefix + " variables")
	}
	return fromFile, err
}

// isCommandLine tells one that was given in quotes from the name of a file, which may have spaces too.
func isCommandLine(arg string) bool {
	_, noFile := os.Stat(arg)
	return noFile != nil && strings.Contains(arg, " --")
}

func (r *reader) readFile(ctx context.Context, name, service string, stdin io.Reader) (found launch, keys given, err error) {
	var text string
	if name == "-" {
		name = "stdin"
		text, err = textfile.ReadFrom(stdin, name)
	} else {
		r.dir = filepath.Dir(name)
		text, err = textfile.Read(name)
	}
	if err != nil {
		return launch{}, nil, err
	}
	if found, keys, err = r.readText(ctx, filepath.Ext(name), text, service); err != nil {
		err = fmt.Errorf("%s: %w", name, err)
	}
	return found, keys, err
}

func (r *reader) readText(ctx context.Context, extension, text, service string) (launch, given, error) {
	var found launch
	var keys given
	if err := bounded(ctx, func(ctx context.Context) (err error) {
		found, keys, err = r.readByKind(ctx, extension, text, service)
		return err
	}); err != nil {
		return launch{}, nil, err
	}
	return found, keys, nil
}

// readByKind tells the kind of a file by what it holds. Only a TOML file has keys.
func (r *reader) readByKind(ctx context.Context, extension, text, service string) (found launch, keys given, err error) {
	keys = given{}
	switch {
	case composeSyntax.MatchString(text):
		found, err = r.readCompose(ctx, text, service)
	case service != "":
		err = fmt.Errorf("it is not a compose file, so it has no service %.60q", service)
	case unitSyntax.MatchString(text):
		found, err = r.readScript(ctx, scriptOfUnit(text), nil, r.env)
	case flagsFirst.MatchString(text):
		lines := strings.NewReplacer("\\\n", " ", "\n", " ").Replace(mendLineEnds(comments.ReplaceAllString(text, "")))
		found, err = r.readScript(ctx, program+" "+lines, nil, r.env)
	case isEnvFile(text):
		found = launch{env: slices.Concat(r.env, variablesIn(text)), locate: r.locate}
	case isTOML(extension, text):
		found = launch{env: r.env, locate: r.locate}
		keys, err = parseTOML(text)
	default:
		if err = r.readDotEnv(); err == nil {
			found, err = r.readScript(ctx, text, nil, r.env)
		}
	}
	return found, keys, err
}

func isTOML(extension, text string) bool {
	switch {
	case strings.EqualFold(extension, ".toml"):
		return true
	case strings.HasPrefix(text, "#!") || strings.Contains(comments.ReplaceAllString(text, ""), envPrefix):
		return false
	}
	_, err := textfile.DecodeTOML(text)
	return err == nil || tomlSyntax.MatchString(text) && !strings.Contains(text, " --")
}

// readDotEnv adds the variables of a .env beside the file, beneath those of this process, as compose does.
func (r *reader) readDotEnv() error {
	name := filepath.Join(r.dir, ".env")
	if info, err := os.Stat(name); err != nil || info.IsDir() {
		return nil //nolint:nilerr // there need be none
	}
	variables, err := readEnvFile(name)
	r.env = append(variables, r.env...)
	r.notes = append(r.notes, "variables were also taken from "+name)
	return err
}

var envLine = regexp.MustCompile(`(?m)^[ \t]*(?:export\s+)?(\w+)[ \t]*=[ \t]*(?:"(.*)"|'(.*)'|(.*?))(?:[ \t]+#.*)?[ \t]*$`)

// isEnvFile reports whether a text only sets variables, and needs no shell for it, which would take the quotes out of a list.
func isEnvFile(text string) bool {
	text = comments.ReplaceAllString(text, "")
	return strings.Contains(text, envPrefix) && !strings.ContainsAny(text, "$`") && !strings.Contains(text, " --") && strings.TrimSpace(envLine.ReplaceAllString(text, "")) == ""
}

func readEnvFile(name string) ([]string, error) {
	text, err := textfile.Read(name)
	return variablesIn(text), err
}

func variablesIn(text string) (variables []string) {
	for _, match := range envLine.FindAllStringSubmatch(text, -1) {
		variables = append(variables, match[1]+"="+match[2]+match[3]+match[4])
	}
	return variables
}

// mount takes a volume as docker writes it, SOURCE:TARGET[:MODE].
func (r *reader) mount(volume string) {
	if parts := strings.Split(volume, ":"); len(parts) > 1 {
		r.mounts[filepath.Clean(parts[1])] = parts[0]
	}
}

func (r *reader) locate(path string) string {
	for inside := filepath.Clean(path); filepath.Dir(inside) != inside; inside = filepath.Dir(inside) {
		if source, mounted := r.mounts[inside]; mounted {
			return r.beside(filepath.Join(source, strings.TrimPrefix(filepath.Clean(path), inside)))
		}
	}
	return r.beside(path)
}

func (r *reader) beside(path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(r.dir, path)
}
