// Command wakurouter runs a Waku service node, talks to one, or load-tests one.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/alecthomas/kong"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/backfill"
	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/complete"
	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/light"
	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/loadtest"
	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/peers"
	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/printable"
	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/serve"
	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/upkeep"
	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/zone"
)

type commands struct {
	VersionFlag kong.VersionFlag `name:"version" help:"Print the version."`

	Serve      serve.Command        `cmd:"" help:"Run a node."`
	Config     serve.ConfigCommand  `cmd:"" help:"Print the settings that serve would use."`
	ID         serve.IDCommand      `cmd:"" name:"id" help:"Print a node's id, addresses and record, also before its first start."`
	Health     serve.HealthCommand  `cmd:"" help:"Ask a running node whether it is ready."`
	Peers      peers.Command        `cmd:"" help:"List, add, remove, disconnect and ban a running node's peers."`
	Subscribe  light.Subscribe      `cmd:"" help:"Print the messages that a node pushes."`
	Publish    light.Publish        `cmd:"" help:"Publish a message through a node."`
	History    light.History        `cmd:"" help:"Print the messages that a node has stored."`
	Backfill   backfill.Command     `cmd:"" help:"Copy another node's history into this node's store."`
	Zone       zone.Command         `cmd:"" help:"Print the signed DNS zone that lists a fleet's nodes."`
	Backup     upkeep.Backup        `cmd:"" help:"Copy a node's data directory, also while it runs."`
	Repair     upkeep.Repair        `cmd:"" help:"Check a stopped node's history, and cut out what is damaged."`
	Loadtest   loadtest.Command     `cmd:"" help:"Measure a node under many light peers."`
	Completion complete.Command     `cmd:"" help:"Print the script that completes commands in bash, zsh or fish."`
	Version    serve.VersionCommand `cmd:"" help:"Print the version."`
}

// The exit statuses. A command's error may name its own, as a kong.ExitCoder.
const (
	exitFailure = 1
	exitUsage   = 2
)

func main() {
	var hangups serve.Hangups
	if len(os.Args) > 1 && os.Args[1] == "serve" { // the other commands end with their terminal
		hangups = serve.CatchHangups()
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once

	parser := kong.Must(&commands{}, append(serve.ParserOptions(os.Environ()),
		kong.Name("wakurouter"),
		kong.Description("A Waku service node: pushes and history for light peers."),
		kong.Vars{"version": "wakurouter " + serve.Version()},
		kong.HelpOptions{Compact: true, WrapUpperBound: 120},
		kong.Bind(hangups),
		kong.BindTo(ctx, (*context.Context)(nil)))...)
	args := os.Args[1:]
	switch {
	case len(args) == 0:
		args = []string{"--help"}
	case args[0] == "help":
		args = append(args[1:], "--help")
	case args[0] == complete.Request:
		fmt.Print(complete.Answer(parser.Model.Node, args[1:]))
		return
	}
	command, err := parser.Parse(args)
	if err != nil {
		fail(serve.ExplainFlag(err), exitUsage)
	}
	if err := command.Run(); err != nil {
		var coder kong.ExitCoder
		if errors.As(err, &coder) {
			fail(err, coder.ExitCode())
		}
		fail(err, exitFailure)
	}
}

// fail prints one line, in which a peer's text cannot act on the terminal.
func fail(err error, status int) {
	fmt.Fprintln(os.Stderr, "wakurouter:", printable.Line(strings.ReplaceAll(err.Error(), "\n", "; ")))
	os.Exit(status)
}
