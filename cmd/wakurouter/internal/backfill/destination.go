package backfill

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/serve"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store/pebble"
	"github.com/wakurouter/wakurouter/store/postgres"
	"github.com/wakurouter/wakurouter/supervisor"
)

// Destination is the flags of serve that say where history is kept, and what it takes.
type Destination struct {
	Config         string `placeholder:"FILE" help:"The node's TOML file of settings."`
	DataDir        string `placeholder:"DIR" help:"The node's data directory, which also keeps the progress. Default: ./wakurouter-data"`
	Store          string `placeholder:"embedded|URL" help:"The data directory, or a postgres:// URL. Default: embedded"`
	StoreShards    string `placeholder:"N" help:"Shards of a new embedded archive."`
	MaxMessageSize string `placeholder:"SIZE" help:"Skip larger messages. Default: 150KiB"`
}

type destination struct {
	// name is for people, and holds no password.
	name, dataDir, url     string
	shards, maxMessageSize int
}

// resolve reads the flags, the variables and the file with serve's own parser, so
// that the history lands where serve will look for it.
func (d Destination) resolve() (destination, error) {
	var args []string
	for flag, value := range map[string]string{
		"config": d.Config, "data-dir": d.DataDir, "store": d.Store, "store-shards": d.StoreShards, "max-message-size": d.MaxMessageSize,
	} {
		if value != "" {
			args = append(args, "--"+flag+"="+value)
		}
	}
	settings, err := serve.Load(args, os.Environ())
	if err != nil {
		return destination{}, err
	}
	to := destination{dataDir: string(settings.Node.DataDir), shards: int(settings.Store.StoreShards), maxMessageSize: settings.Cluster().MessageLimit()}
	switch choice := string(settings.Store.Store); {
	case postgres.IsURL(choice):
		to.name, to.url = postgres.Redact(choice), choice
	case choice == "off":
		return destination{}, errors.New("store is off, so there is nothing to fill")
	default:
		to.name = to.dataDir
	}
	return to, nil
}

// open starts a node with no network and no retention, so a backfill deletes nothing.
func (d destination) open(ctx context.Context, topics []string) (node *supervisor.Node, closeNode func() error, err error) {
	config := supervisor.Config{Cluster: messages.Cluster{PubsubTopics: topics, MaxMessageSize: d.maxMessageSize}}
	config.Logger = slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelWarn}))
	closeStore := func() error { return nil }
	if d.url == "" {
		config.DataDir, config.Embedded = d.dataDir, pebble.Options{Shards: d.shards}
	} else {
		backend, err := postgres.Open(ctx, d.url, postgres.Options{})
		if err != nil {
			return nil, nil, err
		}
		config.Store, closeStore = backend, backend.Close
	}
	node, err = supervisor.Start(ctx, config)
	if errors.Is(err, supervisor.ErrDataDirInUse) {
		err = fmt.Errorf("%w: stop it first, or restart it with --store-peer, which copies while it runs", err)
	}
	if err != nil {
		return nil, nil, errors.Join(err, closeStore())
	}
	return node, func() error { return errors.Join(node.Shutdown(context.WithoutCancel(ctx)), closeStore()) }, nil
}
