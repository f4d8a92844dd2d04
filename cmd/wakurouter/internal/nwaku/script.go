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
	"sync"
	"time"

	"mvdan.cc/sh/v3/expand"
	"mvdan.cc/sh/v3/interp"
	"mvdan.cc/sh/v3/syntax"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/textfile"
)

const (
	// unknownMark is all that a program prints here, since none is run.
	unknownMark = "\ufffc"
	// scriptTime ends a script that loops. One that does not takes milliseconds.
	scriptTime = 10 * time.Second
)

var spaceAfterBackslash = regexp.MustCompile(`\\[ \t]+\n`)

// mendLineEnds removes what pasting leaves after a backslash, which would end the command there.
func mendLineEnds(script string) string { return spaceAfterBackslash.ReplaceAllString(script, "\\\n") }

// readScript follows a script's variables and conditions as a shell would. It starts no program and
// writes no file. A script that starts no node may still set nwaku's variables.
func (r *reader) readScript(ctx context.Context, script string, args, env []string) (launch, error) {
	file, err := syntax.NewParser().Parse(strings.NewReader(mendLineEnds(script)), "")
	if err != nil {
		return launch{}, fmt.Errorf("not a TOML file, a compose file or a shell script: %w", err)
	}
	dir, err := filepath.Abs(r.dir)
	if err != nil {
		return launch{}, err
	}
	walk := &scriptWalk{reader: r, unseen: map[string]bool{}}
	walk.prepare(file)
	runner, err := interp.New(
		interp.Dir(dir), interp.Env(expand.ListEnviron(env...)), interp.Params(append([]string{"--"}, args...)...),
		interp.ExecHandlers(func(interp.ExecHandlerFunc) interp.ExecHandlerFunc { return walk.pretend }), interp.OpenHandler(walk.open))
	if err != nil {
		return launch{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, scriptTime)
	defer cancel()
	err = runner.Run(ctx, file)
	if _, isStatus := errors.AsType[interp.ExitStatus](err); err == nil || isStatus {
		wait, _ := syntax.NewParser().Parse(strings.NewReader("wait"), "") // for a node started with &
		_ = runner.Run(ctx, wait)
	}

	walk.mu.Lock()
	defer walk.mu.Unlock()
	r.noteUnset(unsetIn(file, runner.Vars))
	r.notes = append(r.notes, slices.Sorted(maps.Keys(walk.unseen))...)
	switch own := variablesOf(maps.All(runner.Vars), false); {
	case walk.err != nil:
		return launch{}, walk.err
	case len(walk.found) == 1:
		return walk.found[0], nil
	case errors.Is(err, context.DeadlineExceeded):
		return launch{}, errors.New("it loops, perhaps to wait for a program, which is not run: give only the command")
	case err == nil && strings.Contains(script, envPrefix):
		return launch{env: own, locate: r.locate}, nil
	}
	return launch{}, errors.New("it does not come to start " + program + ": set the variables that it checks for, or give only the command")
}

// scriptWalk stands in for the programs that a script would start.
type scriptWalk struct {
	reader *reader

	mu    sync.Mutex
	found []launch
	err   error
	// unseen has a note for each source of settings that could not be read.
	unseen map[string]bool
}

const fromAProgram = "the script takes variables or commands from a program, which was not run: give what they set as flags after the file's name"

// prepare replaces each <(…) and >(…) with the mark. The shell would make a real pipe for one, and wait for a program to open it.
func (w *scriptWalk) prepare(file *syntax.File) {
	for node := range syntax.Preorder(file) {
		switch node := node.(type) {
		case *syntax.Word:
			for i, part := range node.Parts {
				if _, is := part.(*syntax.ProcSubst); is {
					node.Parts[i] = &syntax.Lit{ValuePos: part.Pos(), ValueEnd: part.End(), Value: unknownMark}
				}
			}
		case *syntax.DeclClause:
			if slices.ContainsFunc(node.Args, isNamedByAProgram) {
				w.unseen[fromAProgram] = true
			}
		}
	}
}

// isNamedByAProgram reports the argument of export $(…).
func isNamedByAProgram(arg *syntax.Assign) bool {
	if arg.Name == nil {
		for node := range syntax.Preorder(arg) {
			if _, is := node.(*syntax.CmdSubst); is {
				return true
			}
		}
	}
	return false
}

// errSeenAll ends a script that starts the same node again and again.
var errSeenAll = errors.New("nothing more to see")

func (w *scriptWalk) pretend(ctx context.Context, args []string) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	shell := interp.HandlerCtx(ctx)
	if strings.HasPrefix(args[0], "--") {
		name, _, _ := strings.Cut(strings.ReplaceAll(args[0], ":", "="), "=")
		w.err = fmt.Errorf("line %d: %.60s is not part of nwaku's command: the line before it needs a backslash at its end, and no comment", shell.Pos.Line(), name)
		return w.err
	}
	at := programAt(args)
	if slices.Contains(args[:max(at, 1)], unknownMark) {
		w.unseen[fromAProgram] = true
	}
	if at < 0 {
		_, _ = io.WriteString(shell.Stdout, unknownMark) // its reader may be gone
		return nil
	}
	found, err := w.reader.launchOf(args, variablesOf(shell.Env.Each, true))
	switch {
	case err != nil:
		w.err = err
	case len(w.found) == 0:
		w.found = append(w.found, found)
	case slices.Equal(found.args, w.found[0].args):
		return errSeenAll
	default:
		w.err = errors.New("it starts more than one node: give the command of one")
	}
	return w.err
}

// variablesOf lists them as os.Environ does. Of two with one name, the later counts.
func variablesOf(each func(func(string, expand.Variable) bool), onlyExported bool) (env []string) {
	for name, variable := range each {
		if variable.IsSet() && (variable.Exported || !onlyExported) {
			env = append(env, name+"="+variable.String())
		}
	}
	return env
}

// unsetIn names the variables that a script uses with no default, and that nothing has set.
func unsetIn(file *syntax.File, variables map[string]expand.Variable) (names []string) {
	for node := range syntax.Preorder(file) {
		if use, is := node.(*syntax.ParamExp); is && use.Exp == nil && use.Param != nil && syntax.ValidName(use.Param.Value) && !variables[use.Param.Value].IsSet() {
			names = append(names, use.Param.Value)
		}
	}
	return names
}

func (r *reader) noteUnset(names []string) {
	if names = slices.Compact(slices.Sorted(slices.Values(names))); len(names) > 0 {
		r.notes = append(r.notes, "these variables are not set here, and were taken as empty: "+strings.Join(names, ", "))
	}
}

// open lets a script source a file. What it writes goes nowhere.
func (w *scriptWalk) open(ctx context.Context, path string, flag int, _ os.FileMode) (io.ReadWriteCloser, error) {
	switch {
	case flag != os.O_RDONLY:
		return scratchFile{strings.NewReader("")}, nil
	case strings.Contains(path, unknownMark):
		return scratchFile{strings.NewReader(unknownMark + "\n")}, nil
	case !filepath.IsAbs(path):
		path = filepath.Join(interp.HandlerCtx(ctx).Dir, path)
	}
	text, err := textfile.Read(path)
	if err != nil {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.unseen["the settings lack whatever is in a file that cannot be read here: "+err.Error()] = true
	}
	return scratchFile{strings.NewReader(text)}, err
}

type scratchFile struct{ io.Reader }

func (scratchFile) Write(p []byte) (int, error) { return len(p), nil }
func (scratchFile) Close() error                { return nil }

var unitLine = regexp.MustCompile(`(?m)^[ \t]*(Environment|EnvironmentFile|ExecStart)[ \t]*=[ \t]*[-+!@]*(.+)$`)

// scriptOfUnit says in the shell's words what a systemd unit does.
func scriptOfUnit(unit string) string {
	unit = regexp.MustCompile(`(?m)^[ \t]*[#;].*\n`).ReplaceAllString(mendLineEnds(unit), "")
	lines := map[string]string{}
	for _, match := range unitLine.FindAllStringSubmatch(strings.ReplaceAll(unit, "\\\n", " "), -1) {
		verb := map[string]string{"Environment": "export ", "EnvironmentFile": ". "}[match[1]]
		lines[match[1]] += verb + escapeOperators(strings.ReplaceAll(match[2], "%%", "%")) + "\n"
	}
	return "set -a\n" + lines["Environment"] + lines["EnvironmentFile"] + lines["ExecStart"]
}

var quotedOrOperator = regexp.MustCompile(`"[^"]*"|'[^']*'|[&;|<>()]`)

// escapeOperators escapes what only a shell takes for an operator, such as the & in a URL.
func escapeOperators(text string) string {
	return quotedOrOperator.ReplaceAllStringFunc(text, func(part string) string {
		if len(part) == 1 {
			return `\` + part
		}
		return part
	})
}
