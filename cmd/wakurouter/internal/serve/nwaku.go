package serve

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/alecthomas/kong"
	"golang.org/x/term"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/nwaku"
	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/printable"
)

// nwakuArgs is all that follows --from-nwaku, since nwaku's flags may have the names of ours.
type nwakuArgs struct{ args []string }

func (n *nwakuArgs) Decode(ctx *kong.DecodeContext) error {
	for _, token := range ctx.Scan.PopWhile(func(t kong.Token) bool { return !t.IsEOL() && t.Value != "--help" }) {
		n.args = append(n.args, fmt.Sprint(token.Value))
	}
	return nil
}

// moveFromNwaku prints the file, and then on stderr the comments at its top, since the file is seldom on the screen.
func (c *ConfigCommand) moveFromNwaku(ctx context.Context, env environ, stdin io.Reader, stdout, stderr io.Writer) error {
	if len(c.typed) > 1 {
		return errors.New("--from-nwaku goes first, and only nwaku's flags follow it: add ours to the file that it prints")
	}
	moved, err := nwaku.Move(ctx, c.FromNwaku.args, env, stdin)
	if err != nil {
		return err
	}
	var flags []string
	for _, name := range slices.Sorted(maps.Keys(moved.Settings)) {
		for _, value := range moved.Settings[name] {
			flags = append(flags, "--"+name+"="+value)
		}
	}
	s, err := Load(flags, nil)
	if err != nil {
		return fmt.Errorf("in our terms, %w", err)
	}
	notes := slices.Concat(moved.Notes, s.cautions())
	if _, err := s.plan(slog.New(slog.DiscardHandler)); err != nil {
		notes = append(notes, "serve does not take this yet: "+err.Error())
	}
	var lines string
	var secrets []string
	for _, flag := range s.flags {
		if !s.typed[flag.Name] {
			continue
		}
		if _, is := flag.Target.Interface().(secret); is {
			secrets = append(secrets, flag.Name)
		}
		lines += flag.Name + " = " + tomlValue(flag.Target) + "\n"
	}
	if len(secrets) > 0 {
		notes = append(notes, "the file holds "+strings.Join(secrets, " and ")+", so keep other users from reading it")
	}
	comments := commentList("To see to:", notes) + commentList("Not carried over:", moved.LeftOut)
	if _, err := io.WriteString(stdout, comments+lines); err != nil || isTerminal(stdout) {
		return err
	}
	_, err = io.WriteString(stderr, comments)
	return err
}

func isTerminal(w io.Writer) bool {
	file, is := w.(*os.File)
	return is && term.IsTerminal(int(file.Fd()))
}

func commentList(title string, items []string) string {
	if len(items) == 0 {
		return ""
	}
	text := "# " + title + "\n"
	for _, item := range items {
		text += "#  - " + printable.Line(item) + "\n"
	}
	return text + "\n"
}

// nwakuAdvice says what takes the place of an option of nwaku's, with dashes before each of our
// names if it came as a flag. It is empty for a name that is not nwaku's.
func nwakuAdvice(name, dashes string) string {
	ours, why, known := nwaku.Counterpart(name)
	if !known {
		return ""
	}
	advice := "is nwaku's, and has no counterpart: " + why
	if len(ours) > 0 {
		advice = `is nwaku's: ours is "` + dashes + strings.Join(ours, `" or "`+dashes) + `"`
	}
	return advice + " (`wakurouter config --from-nwaku` converts a whole configuration)"
}

var unknownFlag = regexp.MustCompile(`^unknown flag --([\w-]+)`)

// ExplainFlag replaces a parser's error for a flag of nwaku's, given to a command that takes settings or to none.
func ExplainFlag(err error) error {
	fault, is := errors.AsType[*kong.ParseError](err)
	match := unknownFlag.FindStringSubmatch(err.Error())
	if !is || match == nil {
		return err
	}
	command := fault.Context.Selected()
	if command != nil && !slices.ContainsFunc(command.Flags, func(f *kong.Flag) bool { return f.Name == "node-key" }) {
		return err
	}
	ours, _, _ := nwaku.Counterpart(match[1])
	switch advice := nwakuAdvice(match[1], "--"); {
	case slices.Contains(ours, match[1]) && command == nil:
		return fmt.Errorf("--%s needs a command before it, such as serve", match[1])
	case slices.Contains(ours, match[1]):
		return fmt.Errorf("write --%s=VALUE: only nwaku takes a colon there", match[1])
	case advice != "":
		return fmt.Errorf("--%s %s", match[1], advice)
	}
	return err
}

// nwakuVariables describes those that are still set, and that we do not read.
func nwakuVariables(env environ) (warnings []string) {
	for _, variable := range env {
		name, _, _ := strings.Cut(variable, "=")
		if option, is := strings.CutPrefix(name, "WAKUNODE2_"); is {
			if advice := nwakuAdvice(option, "--"); advice != "" {
				warnings = append(warnings, name+" is ignored: it "+advice)
			}
		}
	}
	return warnings
}
