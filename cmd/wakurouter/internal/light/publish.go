package light

import (
	"context"
	"fmt"
	"log/slog"
	"os"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/textfile"
	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/units"
	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/when"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/client"
)

// Publish is the command that sends messages.
type Publish struct {
	ContentTopic string  `arg:"" name:"content-topic" help:"Such as /myapp/1/chat/proto."`
	Payload      *string `arg:"" optional:"" verbatim:"" help:"The text to send. Default, or -: stdin."`

	File           textfile.Path  `short:"f" placeholder:"FILE" help:"Send this file's bytes."`
	Lines          bool           `short:"l" help:"Send each line of the file or stdin as a message of its own."`
	PubsubTopic    string         `placeholder:"TOPIC" help:"Default: the shard of the content topic."`
	Ephemeral      bool           `help:"Ask nodes not to store the message."`
	Meta           string         `placeholder:"HEX" help:"The message's meta field, up to 64 bytes."`
	Timestamp      when.Time      `placeholder:"TIME" help:"Default: now. Sending again with the same timestamp makes no second message."`
	MaxMessageSize units.Size     `env:"WAKUROUTER_MAX_MESSAGE_SIZE" placeholder:"SIZE" help:"Refuse a larger encoded message without sending it. Default: the node decides, up to 2MiB."`
	Timeout        units.Duration `placeholder:"DURATION" help:"Fail if it all takes longer than this."`
	JSON           bool           `help:"Print a line of JSON for each message, in place of its hash."`

	Connection `embed:"" group:"Connection:"`
}

// Run prints the hash of each message once a node has accepted it.
func (p *Publish) Run(ctx context.Context) error {
	ctx, cancel := within(ctx, p.Timeout)
	defer cancel()
	return p.explain(ctx, p.run(ctx))
}

func (p *Publish) run(ctx context.Context) error {
	meta, err := decodeHex(p.Meta)
	if err != nil {
		return fmt.Errorf("--meta %.80q is not hex digits in pairs", p.Meta)
	}
	input, err := p.openInput(ctx)
	if err != nil {
		return err
	}
	defer input.Close()
	c, err := p.newClient(client.Config{MaxMessageSize: int(p.MaxMessageSize), Logger: newLogger(slog.LevelWarn)})
	if err != nil {
		return err
	}
	defer c.Close()

	send := func(payload []byte) error {
		entry, err := c.Publish(ctx, p.PubsubTopic, &messages.WakuMessage{
			ContentTopic: p.ContentTopic, Payload: payload, Meta: meta, Ephemeral: p.Ephemeral, Timestamp: p.Timestamp.UnixNano(),
		})
		if err != nil {
			return err
		}
		return p.printReceipt(entry)
	}
	if p.Lines {
		return sendLines(input, send)
	}
	return sendWhole(input, send)
}

func (p *Publish) printReceipt(entry *messages.Entry) error {
	receipt := recordOf(entry)
	if !p.JSON {
		_, err := fmt.Println(receipt.MessageHash)
		return err
	}
	receipt.Payload, receipt.Text = nil, ""
	return receipt.writeJSON(os.Stdout)
}
