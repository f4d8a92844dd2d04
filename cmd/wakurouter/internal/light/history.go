package light

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"slices"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/units"
	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/when"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/client"
)

// History is the command that prints stored messages.
type History struct {
	ContentTopics []string `arg:"" optional:"" name:"content-topic" help:"Such as /myapp/1/chat/proto, or 0x1a2b3c4d for a mailserver. Default: all."`

	PubsubTopic string         `placeholder:"TOPIC" help:"Default: all."`
	Since       when.Time      `placeholder:"TIME" help:"From this time on: 2h, yesterday, a date or RFC 3339."`
	Until       when.Time      `placeholder:"TIME" help:"Up to but not including this time."`
	Hash        []string       `placeholder:"HEX" help:"Only the message with this hash. Repeat it for more."`
	Reverse     bool           `short:"r" help:"Print the newest first."`
	Count       units.Count    `short:"n" placeholder:"N" help:"Stop after this many messages."`
	Timeout     units.Duration `placeholder:"DURATION" help:"Fail if it all takes longer than this."`
	JSON        bool           `help:"Print each message as a line of JSON."`
	Dialect     client.Store   `enum:",v3,beta4,beta3,beta2,beta2-old" default:"" placeholder:"NAME" help:"The store protocol: v3, beta4, beta3, beta2 or beta2-old. Default: the newest that the node speaks."`
	PageSize    uint16         `placeholder:"N" help:"How many messages to ask for at a time. Default: the most."`

	Connection `embed:"" group:"Connection:"`
	Mailserver `embed:"" group:"With --node enode://…:"`
}

// Run prints all that the nodes give, and then fails if any of them did not
// finish, since the answer may then have holes.
func (h *History) Run(ctx context.Context) error {
	ctx, cancel := within(ctx, h.Timeout)
	defer cancel()
	return h.explain(ctx, h.run(ctx))
}

func (h *History) run(ctx context.Context) error {
	if err := when.CheckRange(h.Since, h.Until); err != nil {
		return err
	}
	if len(h.Node) > 0 && !slices.ContainsFunc(h.Node, func(node string) bool { return !isEnode(node) }) {
		history, err := h.mailHistory(ctx)
		if err != nil {
			return err
		}
		return h.print(history)
	}
	query, err := h.query()
	if err != nil {
		return err
	}
	c, err := h.newClient(client.Config{Store: h.Dialect, Logger: newLogger(slog.LevelWarn)})
	if err != nil {
		return err
	}
	defer c.Close()
	return h.print(c.History(ctx, query))
}

func (h *History) query() (*messages.Query, error) {
	query := &messages.Query{
		PubsubTopic: h.PubsubTopic, ContentTopics: h.ContentTopics,
		Start: h.Since.UnixNano(), End: h.Until.UnixNano(),
		Forward: !h.Reverse, Limit: uint32(h.PageSize),
	}
	if h.PageSize == 0 && h.Count < messages.MaxPageSize {
		query.Limit = uint32(h.Count)
	}
	for _, text := range h.Hash {
		hash, err := decodeHex(text)
		if err != nil || len(hash) != messages.HashSize {
			return nil, fmt.Errorf("--hash %.80q is not 64 hex digits", text)
		}
		query.Hashes = append(query.Hashes, hash)
	}
	return query, nil
}

func (h *History) print(history iter.Seq2[*messages.Entry, error]) error {
	var printed units.Count
	var failures error
	for entry, err := range history {
		if err != nil {
			failures = errors.Join(failures, err)
			continue
		}
		if err := printEntry(entry, h.JSON); err != nil {
			return err
		}
		if printed++; printed == h.Count {
			break
		}
	}
	if failures != nil && printed > 0 {
		return fmt.Errorf("the history above may be incomplete: %w", failures)
	}
	return failures
}
