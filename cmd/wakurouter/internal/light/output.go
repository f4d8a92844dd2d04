package light

import (
	"context"
	"crypto/x509"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strings"
	"syscall"
	"time"
	"unicode/utf8"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/printable"
	"github.com/wakurouter/wakurouter/messages"
)

// record is a message in --json, with nwaku's names for its fields.
type record struct {
	MessageHash  string `json:"messageHash,omitempty"`
	PubsubTopic  string `json:"pubsubTopic,omitempty"`
	ContentTopic string `json:"contentTopic"`
	Timestamp    int64  `json:"timestamp,omitempty"`
	// Time repeats Timestamp for tools that round large numbers.
	Time    time.Time `json:"time,omitzero"`
	Payload []byte    `json:"payload,omitempty"`
	// Text repeats a Payload that is UTF-8.
	Text      string `json:"text,omitempty"`
	Meta      []byte `json:"meta,omitempty"`
	Version   uint32 `json:"version,omitempty"`
	Ephemeral bool   `json:"ephemeral,omitempty"`
}

func recordOf(entry *messages.Entry) record {
	m := entry.GetMessage()
	r := record{
		PubsubTopic: entry.GetPubsubTopic(), ContentTopic: m.GetContentTopic(), Timestamp: m.GetTimestamp(),
		Payload: m.GetPayload(), Meta: m.GetMeta(), Version: m.GetVersion(), Ephemeral: m.GetEphemeral(),
	}
	if hash := entry.GetHash(); len(hash) > 0 {
		r.MessageHash = "0x" + hex.EncodeToString(hash)
	}
	if r.Timestamp != 0 {
		r.Time = time.Unix(0, r.Timestamp).UTC()
	}
	if utf8.Valid(r.Payload) {
		r.Text = string(r.Payload)
	}
	return r
}

func (r record) writeJSON(w io.Writer) error {
	encoded, err := json.Marshal(r)
	if err == nil {
		_, err = w.Write(append(printable.JSON(encoded), '\n'))
	}
	return err
}

// writeLine separates the columns with tabs, which none of them can hold.
func (r record) writeLine(w io.Writer) error {
	sent := "-"
	if r.Timestamp != 0 {
		sent = r.Time.Local().Format("2006-01-02T15:04:05.000Z07:00")
	}
	_, err := fmt.Fprintf(w, "%s\t%s\t%s\n", sent, printable.Line(r.ContentTopic), printable.Line(string(r.Payload)))
	return err
}

func printEntry(entry *messages.Entry, asJSON bool) error {
	if asJSON {
		return recordOf(entry).writeJSON(os.Stdout)
	}
	return recordOf(entry).writeLine(os.Stdout)
}

// newLogger writes short notices to stderr. slog quotes what is not printable.
func newLogger(level slog.Level) *slog.Logger {
	return slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: level}))
}

// explain adds to an error what a user of the command line can do about it.
func (c *Connection) explain(ctx context.Context, err error) error {
	if err == nil {
		return nil
	}
	if cause := context.Cause(ctx); cause != nil && !errors.Is(err, cause) {
		return errors.Join(err, cause)
	}
	_, untrusted := errors.AsType[x509.UnknownAuthorityError](err)
	switch {
	case strings.HasSuffix(err.Error(), "needs a pubsub topic"):
		return fmt.Errorf("%w: give --pubsub-topic", err)
	case untrusted && c.CAFile == "":
		return fmt.Errorf("%w (--ca-file names a private authority)", err)
	case errors.Is(err, syscall.ECONNREFUSED) && len(c.Node)+len(c.DNSDiscovery) == 0 && c.Proxy == "":
		return fmt.Errorf("%w (is the node on %s still running?)", err, c.DataDir)
	}
	return err
}
