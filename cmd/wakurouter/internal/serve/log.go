package serve

import (
	"context"
	"io"
	"log/slog"

	"github.com/libp2p/go-libp2p/core/transport"
	"github.com/libp2p/go-libp2p/gologshim"
)

func (n nodeSettings) logHandler(w io.Writer, level slog.Leveler) slog.Handler {
	options := &slog.HandlerOptions{Level: level}
	if n.LogFormat == "json" {
		return slog.NewJSONHandler(w, options)
	}
	return slog.NewTextHandler(w, options)
}

func (n nodeSettings) startLogging(w io.Writer) *slog.Logger {
	return n.startLoggingAt(w, slog.Level(n.LogLevel))
}

// startLoggingAt gives libraries that log by themselves the same format. Of those
// it keeps only errors, since their other lines tie peers to topics.
func (n nodeSettings) startLoggingAt(w io.Writer, level slog.Leveler) *slog.Logger {
	libraries := n.logHandler(w, slog.LevelError)
	gologshim.SetDefaultHandler(withoutClosedListeners{libraries})
	slog.SetDefault(slog.New(libraries))
	return slog.New(n.logHandler(w, level))
}

// withoutClosedListeners drops the error that libp2p can log when we close a listener that has
// only just opened. It has the text of ErrListenerClosed but is another value, so libp2p reports it.
type withoutClosedListeners struct{ slog.Handler }

func (h withoutClosedListeners) Handle(ctx context.Context, record slog.Record) error {
	for attr := range record.Attrs {
		if attr.Key == "err" && attr.Value.String() == transport.ErrListenerClosed.Error() {
			return nil
		}
	}
	return h.Handler.Handle(ctx, record)
}

func (h withoutClosedListeners) WithAttrs(attrs []slog.Attr) slog.Handler {
	return withoutClosedListeners{h.Handler.WithAttrs(attrs)}
}
