package light

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"strings"
	"time"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/textfile"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/client"
	"github.com/wakurouter/wakurouter/transport/mail"
)

// Mailserver holds the flags for a Waku v1 mailserver, named as serve's are.
type Mailserver struct {
	MailKey          string        `env:"WAKUROUTER_MAIL_KEY" placeholder:"HEX" help:"The mailserver's symmetric key. Without a key or a password, requests go unencrypted."`
	MailKeyFile      textfile.Path `env:"WAKUROUTER_MAIL_KEY_FILE" placeholder:"FILE" help:"A file that holds the key."`
	MailPassword     string        `env:"WAKUROUTER_MAIL_PASSWORD" verbatim:"" placeholder:"TEXT" help:"The password from which the key derives."`
	MailPasswordFile textfile.Path `env:"WAKUROUTER_MAIL_PASSWORD_FILE" placeholder:"FILE" help:"A file that holds the password."`
}

func isEnode(address string) bool {
	return strings.HasPrefix(strings.ToLower(strings.TrimSpace(address)), "enode:")
}

func (m *Mailserver) symmetricKey() ([]byte, error) {
	key, keyErr := textfile.Secret("--mail-key", m.MailKey, m.MailKeyFile)
	password, passwordErr := Passphrase("--mail-password", m.MailPassword, m.MailPasswordFile)
	switch err := errors.Join(keyErr, passwordErr); {
	case err != nil:
		return nil, err
	case key != "" && password != "":
		return nil, errors.New("both a mail key and a mail password are set: keep one")
	case key != "":
		return mail.ParseKey(key)
	case password != "":
		return mail.KeyFromPassword(password), nil
	}
	return nil, nil
}

// mailHistory merges the mailservers' envelopes. Naming one is trusting it.
func (h *History) mailHistory(ctx context.Context) (iter.Seq2[*messages.Entry, error], error) {
	query, err := h.mailQuery()
	if err != nil {
		return nil, err
	}
	config := mail.ClientConfig{Trusted: true, Timeout: h.RequestTimeout.Std()}
	if config.Key, err = h.symmetricKey(); err != nil {
		return nil, err
	}
	if config.PrivateKey, err = h.key(); err != nil {
		return nil, err
	}
	if config.Dial, err = client.ProxyDialer(string(h.Proxy)); err != nil {
		return nil, err
	}
	var histories []iter.Seq2[*messages.Entry, error]
	for _, url := range h.Node {
		histories = append(histories, func(yield func(*messages.Entry, error) bool) {
			if err := h.askMailserver(ctx, url, config, query, yield); err != nil {
				yield(nil, fmt.Errorf("mailserver %s: %w", url[strings.LastIndex(url, "@")+1:], err))
			}
		})
	}
	return client.Merge(true, histories...), nil
}

func (h *History) mailQuery() (mail.Query, error) {
	query := mail.Query{From: h.Since.Std(), To: h.Until.Std(), PageSize: int(h.PageSize)}
	if h.Reverse || h.Dialect != "" || h.PubsubTopic != "" || len(h.Hash) > 0 {
		return query, errors.New("a Waku v1 mailserver has no --reverse, --dialect, --pubsub-topic or --hash")
	}
	for _, text := range h.ContentTopics {
		topic, err := mail.ParseTopic(text)
		if err != nil {
			return query, err
		}
		query.Topics = append(query.Topics, topic)
	}
	return query, nil
}

func (h *History) askMailserver(ctx context.Context, url string, config mail.ClientConfig, query mail.Query, yield func(*messages.Entry, error) bool) error {
	c, err := mail.Dial(ctx, url, config)
	if err != nil {
		return err
	}
	defer c.Close()
	for envelope, err := range c.History(ctx, query) {
		if err != nil {
			return err
		}
		if inRange(envelope.Sent(), query) && !yield(entryOf(envelope), nil) {
			break
		}
	}
	return nil
}

// inRange leaves out the end, as --until does for every node. A mailserver
// includes it, and counts in whole seconds.
func inRange(sent time.Time, query mail.Query) bool {
	return query.To.IsZero() || sent.Before(query.To)
}

func entryOf(envelope mail.Envelope) *messages.Entry {
	hash := envelope.Hash()
	return &messages.Entry{Hash: hash[:], Message: &messages.WakuMessage{
		ContentTopic: messages.MailContentTopic(envelope.Topic), Payload: envelope.Data, Timestamp: envelope.Sent().UnixNano(),
	}}
}
