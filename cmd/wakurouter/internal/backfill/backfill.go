// Package backfill is the command that moves history over from another store node.
package backfill

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/units"
	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/when"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/supervisor"
	"github.com/wakurouter/wakurouter/transport/client"
)

const checkpointFile = "backfill.json"

// Command is `wakurouter backfill`.
type Command struct {
	Node           string         `required:"" placeholder:"ADDRESS" help:"The store node to copy from: a multiaddr, an enr: record, or the first that answers of an enrtree:// URL."`
	NameServer     string         `env:"WAKUROUTER_NAME_SERVER" placeholder:"IP[:PORT]" help:"Where an enrtree:// URL is looked up. Default: the system's resolver."`
	Since          when.Time      `placeholder:"TIME" help:"Copy from this time on, such as 7d or 2026-01-31. Default: the oldest message."`
	Until          when.Time      `placeholder:"TIME" help:"Copy up to this time. Default: now."`
	PubsubTopic    []string       `placeholder:"TOPIC" help:"Copy only this pubsub topic. Repeatable. Default: the shards that the node says it serves, and /waku/2/default-waku/proto."`
	Dialect        client.Store   `placeholder:"NAME" help:"One of v3, beta4, beta3, beta2 and beta2-old. Default: the newest that the node speaks."`
	RequestTimeout units.Duration `default:"30s" placeholder:"DURATION" help:"How long the node has to connect, and how long an answer may stall."`
	JSON           bool           `help:"Print the outcome as JSON."`

	Destination `group:"Where to, as for serve"`
}

// Help is kong's hook for the text above the flags.
func (*Command) Help() string {
	return "A copy that is interrupted resumes when it is run again. The embedded store needs its node stopped; PostgreSQL does not."
}

// Run copies until it is done, or ctx ends.
func (c *Command) Run(ctx context.Context) error {
	if err := when.CheckRange(c.Since, c.Until); err != nil {
		return err
	}
	to, err := c.resolve()
	if err != nil {
		return err
	}
	request := supervisor.Backfill{
		From: c.Node, Since: c.Since.Std(), Until: c.Until.Std(), Checkpoint: filepath.Join(to.dataDir, checkpointFile),
		Client: client.Config{Store: c.Dialect, Timeout: c.RequestTimeout.Std(), NameServer: c.NameServer},
	}
	topics, err := c.topics(ctx, request.Client)
	if err != nil {
		return err
	}
	node, closeNode, err := to.open(ctx, topics)
	if err != nil {
		return err
	}
	began, meter := time.Now(), newMeter(os.Stderr)
	request.OnProgress = meter.show
	progress, err := node.Backfill(ctx, request)
	meter.clear()
	if err != nil {
		err = explain(ctx, err, progress)
	}
	if err = errors.Join(err, closeNode()); err != nil {
		return err
	}
	return c.print(progress, to, time.Since(began))
}

// topics also finds out that the node is there, before any store is created.
func (c *Command) topics(ctx context.Context, config client.Config) ([]string, error) {
	conn, err := client.Dial(ctx, c.Node, config)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	if len(c.PubsubTopic) > 0 {
		return c.PubsubTopic, nil
	}
	cluster, err := conn.Cluster(ctx)
	if err != nil {
		return nil, fmt.Errorf("%w: name the topics with --pubsub-topic", err)
	}
	// Metadata lists only shards, and none at all of a node from before them.
	every := messages.Cluster{ID: cluster.ID, ShardCount: cluster.ShardCount}
	return slices.Concat(cluster.Topics(), every.Topics()), nil
}

func explain(ctx context.Context, err error, progress supervisor.BackfillProgress) error {
	copied := humanize.Comma(progress.Copied)
	switch {
	case errors.Is(err, client.ErrFalseHash), errors.Is(err, client.ErrEndlessHistory):
		return fmt.Errorf("abandoned the node after copying %s messages: %w", copied, err)
	case ctx.Err() != nil:
		return fmt.Errorf("interrupted after copying %s messages: run the same command again to resume", copied)
	case progress.Copied+progress.Present > 0:
		return fmt.Errorf("stopped after copying %s messages, and will resume if run again: %w", copied, err)
	}
	return err
}

func (c *Command) print(p supervisor.BackfillProgress, to destination, took time.Duration) error {
	if c.JSON {
		return json.NewEncoder(os.Stdout).Encode(struct {
			Copied   int64   `json:"copied"`
			Present  int64   `json:"present"`
			Skipped  int64   `json:"skipped"`
			TooLarge int64   `json:"too_large"`
			Bad      int64   `json:"bad"`
			Into     string  `json:"into"`
			Seconds  float64 `json:"seconds"`
		}{p.Copied, p.Present, p.Skipped, p.TooLarge, p.Bad, to.name, took.Seconds()})
	}
	line := fmt.Sprintf("copied %s messages into %s in %v; %s were there already",
		humanize.Comma(p.Copied), to.name, took.Round(100*time.Millisecond), humanize.Comma(p.Present))
	if p.Bad > 0 {
		line += fmt.Sprintf("; skipped %s that were invalid or had a false hash", humanize.Comma(p.Bad))
	}
	if others := p.Skipped - p.TooLarge - p.Bad; others > 0 {
		line += fmt.Sprintf("; skipped %s that were ephemeral, from the future or not delivered", humanize.Comma(others))
	}
	if p.TooLarge > 0 {
		line += fmt.Sprintf("; skipped %s over %v: raise --max-message-size and run again to copy them",
			humanize.Comma(p.TooLarge), units.Size(to.maxMessageSize))
	}
	_, err := fmt.Println(line)
	return err
}
