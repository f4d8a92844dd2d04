// Command wakurouter runs a Waku service node, talks to one, or load-tests one.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/alecthomas/kong"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/backfill"
	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/light"
	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/loadtest"
	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/serve"
)

type commands struct {
	Serve     serve.Command       `cmd:"" help:"Run a node."`
	Config    serve.ConfigCommand `cmd:"" help:"Print the settings that serve would use."`
	Subscribe light.Subscribe     `cmd:"" help:"Print the messages that a node pushes."`
	Publish   light.Publish       `cmd:"" help:"Publish a message through a node."`
	History   light.History       `cmd:"" help:"Print the messages that a node has stored."`
	Backfill  backfill.Command    `cmd:"" help:"Copy another node's history into this node's store."`
	Loadtest  loadtest.Command    `cmd:"" help:"Measure a node under many light peers."`
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once

	command := kong.Parse(&commands{},
		kong.Name("wakurouter"),
		kong.Description("A Waku service node: pushes and history for light peers."),
		kong.BindTo(ctx, (*context.Context)(nil)))
	if err := command.Run(); err != nil {
		fmt.Fprintln(os.Stderr, "wakurouter:", err)
		os.Exit(1)
	}
}
