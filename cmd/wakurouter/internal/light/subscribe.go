package light

import (
	"context"
	"errors"
	"fmt"
	"log/slog"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/units"
	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/when"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/client"
)

// Subscribe is the command that prints messages as they are published.
type Subscribe struct {
	ContentTopics []string `arg:"" name:"content-topic" help:"Such as /myapp/1/chat/proto."`

	PubsubTopic  string         `placeholder:"TOPIC" help:"Default: the shard of each content topic."`
	Since        when.Time      `placeholder:"TIME" help:"Also print what was stored from this time on: 2h, yesterday, a date or RFC 3339."`
	Count        units.Count    `short:"n" placeholder:"N" help:"Exit after this many messages."`
	Timeout      units.Duration `placeholder:"DURATION" help:"Exit after this long. It is a failure if --count was not reached."`
	JSON         bool           `help:"Print each message as a line of JSON."`
	Quiet        bool           `short:"q" help:"Say on stderr only what goes wrong."`
	Filter       client.Filter  `enum:",v2,beta1" default:"" placeholder:"v2|beta1" help:"The generation of the filter protocol. Default: the newest that the node speaks."`
	PingInterval units.Duration `default:"20s" placeholder:"DURATION" help:"How often the node is checked."`
	FillInterval units.Duration `default:"30s" placeholder:"DURATION" help:"How often the history of each node is searched for missed messages, or 0 for never."`

	Connection `embed:"" group:"Connection:"`
}

var errEnough = errors.New("--count was reached")

// Run prints until it is interrupted, or --count or --timeout is reached.
func (s *Subscribe) Run(ctx context.Context) error {
	ctx, cancel := within(ctx, s.Timeout)
	defer cancel()
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)

	var printed units.Count
	var printErr error
	c, err := s.newClient(s.config(func(entry *messages.Entry) {
		if ctx.Err() != nil {
			return
		}
		if printErr = printEntry(entry, s.JSON); printErr != nil {
			stop(printErr)
		} else if printed++; printed == s.Count {
			stop(errEnough)
		}
	}))
	if err != nil {
		return s.explain(ctx, err)
	}
	if err = c.SubscribeSince(ctx, s.Since.Std(), s.PubsubTopic, s.ContentTopics...); err == nil {
		<-ctx.Done()
	}
	_ = c.Close() // after it, nothing changes printed or printErr

	switch {
	case printErr != nil:
		err = printErr
	case errors.Is(context.Cause(ctx), errEnough):
		err = nil
	case err == nil && printed < s.Count:
		err = fmt.Errorf("got %d of %d messages: %w", printed, s.Count, context.Cause(ctx))
	}
	return s.explain(ctx, err)
}

func (s *Subscribe) config(onMessage func(*messages.Entry)) client.Config {
	config := client.Config{
		OnMessage:    onMessage,
		Filter:       s.Filter,
		PingInterval: s.PingInterval.Std(),
		FillInterval: s.FillInterval.Std(),
		Logger:       newLogger(slog.LevelInfo),
	}
	if s.FillInterval == 0 {
		config.FillInterval = -1
	}
	if s.Quiet {
		config.Logger = newLogger(slog.LevelWarn)
	}
	return config
}
