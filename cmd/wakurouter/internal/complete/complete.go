// Package complete is the shell's completion of commands, flags and values. The scripts only ask
// the program, so they stay right when it is upgraded.
package complete

import (
	"embed"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/alecthomas/kong"
)

//go:embed scripts
var scripts embed.FS

// Command is `wakurouter completion`.
type Command struct {
	Shell string `arg:"" enum:"bash,zsh,fish" help:"One of bash, zsh and fish."`
}

// Help is kong's hook for the text above the flags.
func (*Command) Help() string {
	return "Add one line to the shell's start-up file:\n\n" +
		"    source <(wakurouter completion bash)    # ~/.bashrc\n" +
		"    source <(wakurouter completion zsh)     # ~/.zshrc, after compinit\n" +
		"    wakurouter completion fish | source     # ~/.config/fish/config.fish"
}

// Run prints the script.
func (c *Command) Run() error {
	script, err := scripts.ReadFile("scripts/wakurouter." + c.Shell)
	if err == nil {
		_, err = os.Stdout.Write(script)
	}
	return err
}

// Request is the first argument with which the scripts call the program. The words of the line follow.
const Request = "__complete"

// wantsFile is the whole answer where the shell should offer its own file names.
const wantsFile = ":file\n"

// Answer lists what the last word could become, a line each, with a description after a tab.
func Answer(app *kong.Node, words []string) string {
	if len(words) == 0 {
		words = []string{""}
	}
	at, word := locate(app, words[:len(words)-1]), words[len(words)-1]
	if name, value, joined := strings.Cut(word, "="); joined && at.value == nil {
		if flag := findFlag(at.command, name); flag != nil {
			return values(flag.Value, name+"=", value)
		}
	}
	switch positional := at.command.Positional; {
	case at.value != nil:
		return values(at.value, "", word)
	case strings.HasPrefix(word, "-"):
		return flags(at.command, word)
	case at.arguments < len(positional):
		return values(positional[at.arguments], "", word)
	case len(at.command.Children) == 0 && len(positional) == 0:
		return flags(at.command, word)
	}
	var lines string
	for _, command := range at.command.Children {
		if !command.Hidden {
			lines += line(command.Name, word, command.Help)
		}
	}
	return lines
}

// place is where the earlier words of a line have led.
type place struct {
	command   *kong.Node
	arguments int
	// value is that of the last word, if that is a flag which needs one.
	value *kong.Value
}

func locate(app *kong.Node, words []string) place {
	at := place{command: app}
	for _, word := range words {
		child := slices.IndexFunc(at.command.Children, func(c *kong.Node) bool { return c.Name == word })
		switch flag := findFlag(at.command, word); {
		case at.value != nil:
			at.value = nil
		case flag != nil && !flag.IsBool():
			at.value = flag.Value
		case child >= 0:
			at.command = at.command.Children[child]
		case !strings.HasPrefix(word, "-"):
			at.arguments++
		}
	}
	return at
}

func findFlag(command *kong.Node, word string) *kong.Flag {
	for _, flag := range slices.Concat(command.AllFlags(false)...) {
		if word == "--"+flag.Name || flag.Short != 0 && word == "-"+string(flag.Short) {
			return flag
		}
	}
	return nil
}

func flags(command *kong.Node, word string) (lines string) {
	for _, flag := range slices.Concat(command.AllFlags(true)...) {
		lines += line("--"+flag.Name, word, flag.Help)
	}
	return lines
}

// A placeholder has in lower case the words that are meant as they stand, as in on|ask|off or SIZE|auto.
var literal = regexp.MustCompile(`^[a-z][a-z0-9]*$`)

func values(value *kong.Value, prefix, word string) (lines string) {
	choices := strings.Split(value.Enum, ",")
	if typed, has := value.Target.Interface().(interface{ Choices() []string }); has {
		choices = typed.Choices()
	} else if value.IsBool() {
		choices = []string{"true", "false"}
	} else if placeholder := value.Tag.PlaceHolder; strings.HasPrefix(placeholder, "FILE") || placeholder == "DIR" || value.Target.Type().Name() == "Path" {
		return wantsFile
	} else if value.Enum == "" && !strings.Contains(placeholder, "=") {
		choices = slices.DeleteFunc(strings.Split(placeholder, "|"), func(choice string) bool { return !literal.MatchString(choice) })
	}
	for _, choice := range choices {
		if choice != "" {
			lines += line(prefix+choice, prefix+word, "")
		}
	}
	return lines
}

// line is empty unless the candidate begins with the word. It has the first sentence of the help.
func line(candidate, word, help string) string {
	if !strings.HasPrefix(candidate, word) {
		return ""
	}
	sentence, _, _ := strings.Cut(help, ". ")
	return fmt.Sprintf("%s\t%s\n", candidate, strings.TrimSuffix(sentence, "."))
}
