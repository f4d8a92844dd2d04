package serve

import (
	"bytes"
	"encoding"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"strings"
	"unicode"

	"github.com/wakurouter/wakurouter/cmd/wakurouter/internal/units"
	"github.com/wakurouter/wakurouter/messages"
)

// The types of settings. Each checks its text as it is read, so that an error
// can say where the text came from, and prints text that reads back.

const off = "off"

func isOff(text string) bool {
	switch strings.ToLower(strings.TrimSpace(text)) {
	case off, "false", "no", "none":
		return true
	}
	return false
}

// secret is text that `config` leaves out.
type secret string

// number is a count that suits a 16-bit field.
type number uint16

func (n *number) UnmarshalText(text []byte) error {
	count, err := units.ParseCount(string(text))
	if err == nil && count > 65535 {
		err = fmt.Errorf("%d is over 65535", count)
	}
	*n = number(count)
	return err
}

type quantity interface {
	units.Count | units.Size | units.Duration
	fmt.Stringer
}

func parseQuantity[Q quantity](text []byte) (q Q, err error) {
	err = any(&q).(encoding.TextUnmarshaler).UnmarshalText(text)
	if size, isSize := any(q).(units.Size); isSize && err == nil {
		err = checkUnit(text, size, leastBareSize)
	}
	return q, err
}

// Without a unit, a smaller size is more likely to mean megabytes or gigabytes than bytes.
const leastBareSize, leastBareDiskSize units.Size = 10_000, 1_000_000

func checkUnit(text []byte, size, least units.Size) error {
	if size == 0 || size >= least || bytes.ContainsFunc(text, unicode.IsLetter) {
		return nil
	}
	return fmt.Errorf("%q would mean %d bytes: add a unit, like %[2]dMB or %[2]dGB", bytes.TrimSpace(text), int64(size))
}

// diskSize is an amount of disk, or off.
type diskSize struct{ optional[units.Size] }

func (d *diskSize) UnmarshalText(text []byte) error {
	if err := d.optional.UnmarshalText(text); err != nil {
		return err
	}
	return checkUnit(text, d.value, leastBareDiskSize)
}

// limit is a quantity above zero. The node would take zero for its default,
// where an operator means either nothing or no limit.
type limit[Q quantity] struct{ value Q }

var errZero = errors.New("must be above zero")

func (l *limit[Q]) UnmarshalText(text []byte) (err error) {
	if l.value, err = parseQuantity[Q](text); err == nil && l.value == 0 {
		err = errZero
	}
	return err
}

func (l limit[Q]) String() string { return l.value.String() }

// optional is a quantity, or off, which is zero.
type optional[Q quantity] struct{ value Q }

func (o *optional[Q]) UnmarshalText(text []byte) (err error) {
	if o.value = 0; !isOff(string(text)) {
		o.value, err = parseQuantity[Q](text)
	}
	return err
}

func (o optional[Q]) String() string {
	if o.value == 0 {
		return off
	}
	return o.value.String()
}

// automatic is a limit, or auto, which is zero.
type automatic struct{ limit[units.Count] }

func (a *automatic) UnmarshalText(text []byte) error {
	if a.value = 0; strings.EqualFold(strings.TrimSpace(string(text)), "auto") {
		return nil
	}
	return a.limit.UnmarshalText(text)
}

func (a automatic) String() string {
	if a.value == 0 {
		return "auto"
	}
	return a.limit.String()
}

// messageSize has a floor too, which catches a number whose unit was left out.
type messageSize struct{ limit[units.Size] }

func (m *messageSize) UnmarshalText(text []byte) error {
	const least, most units.Size = 1 << 10, messages.LargestMessageSize
	err := m.value.UnmarshalText(text)
	if err == nil && m.value == 0 {
		err = errZero
	} else if err == nil && (m.value < least || m.value > most) {
		err = fmt.Errorf("must be from %v to %v, not %v", least, most, m.value)
	}
	return err
}

// topic is a pubsub topic.
type topic string

func (t *topic) UnmarshalText(text []byte) error {
	*t = topic(strings.TrimSpace(string(text)))
	if *t == "" || *t == messages.MailTopic || strings.Contains(string(*t), `\`) {
		return fmt.Errorf("%.80q cannot be a pubsub topic", text)
	}
	return (&messages.Subscribe{PubsubTopic: string(*t)}).Validate()
}

// storeChoice is embedded, off or a PostgreSQL URL.
type storeChoice string

const embedded = "embedded"

func (s *storeChoice) UnmarshalText(raw []byte) error {
	text := strings.TrimSpace(string(raw))
	scheme, rest, _ := strings.Cut(text, "://")
	switch scheme = strings.ToLower(scheme); {
	case isOff(text):
		*s = off
	case rest == "" && (scheme == embedded || scheme == "on" || scheme == "true"):
		*s = embedded
	case rest != "" && (scheme == "postgres" || scheme == "postgresql"):
		// A password with / ? or # in it ends the host early, and would then be
		// shown as part of the host or the path.
		_, err := url.Parse(scheme + "://" + rest)
		if err != nil || strings.ContainsAny(rest[:strings.LastIndex(rest, "@")+1], "/?") || strings.Contains(rest, "#") {
			return errors.New("the URL is not postgres://USER:PASSWORD@HOST:PORT/DATABASE, with any @ / ? # or % inside a part percent-encoded")
		}
		*s = storeChoice(scheme + "://" + rest)
	default:
		return errors.New("must be embedded, off or a postgres:// URL") // the text may hold a password
	}
	return nil
}

// public returns the choice without passwords, and whether it had any.
func (s storeChoice) public() (text string, hadPassword bool) {
	u, err := url.Parse(string(s))
	if err != nil || u.Scheme == "" {
		return string(s), false
	}
	if _, hadPassword = u.User.Password(); hadPassword {
		u.User = url.User(u.User.Username())
	}
	var kept []string
	for parameter := range strings.SplitSeq(u.RawQuery, "&") {
		name, _, assigns := strings.Cut(parameter, "=")
		name, _ = url.QueryUnescape(strings.ToLower(name))
		if strings.Contains(name, "password") || hadPassword && !assigns { // or the rest of one with & in it
			hadPassword = true
		} else {
			kept = append(kept, parameter)
		}
	}
	if !hadPassword {
		return string(s), false
	}
	u.RawQuery = strings.Join(kept, "&")
	return u.String(), true
}

type logLevel slog.Level

func (l *logLevel) UnmarshalText(text []byte) error {
	level, known := map[string]slog.Level{
		"trace": slog.LevelDebug, "debug": slog.LevelDebug, "info": slog.LevelInfo,
		"warn": slog.LevelWarn, "warning": slog.LevelWarn, "error": slog.LevelError,
	}[strings.ToLower(strings.TrimSpace(string(text)))]
	if !known {
		return fmt.Errorf("%.80q is not debug, info, warn or error", text)
	}
	*l = logLevel(level)
	return nil
}

func (logLevel) Choices() []string { return []string{"debug", "info", "warn", "error"} }

func (l logLevel) String() string { return strings.ToLower(slog.Level(l).String()) }

type logFormat string

func (logFormat) Choices() []string { return []string{"text", "json"} }

func (f *logFormat) UnmarshalText(text []byte) error {
	if *f = logFormat(strings.ToLower(strings.TrimSpace(string(text)))); *f != "text" && *f != "json" {
		return fmt.Errorf("%.80q is not text or json", text)
	}
	return nil
}
