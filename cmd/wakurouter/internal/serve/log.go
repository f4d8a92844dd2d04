package serve

import (
	"io"
	"log/slog"

	"github.com/libp2p/go-libp2p/gologshim"
)

func (n nodeSettings) logHandler(w io.Writer, level slog.Level) slog.Handler {
	options := &slog.HandlerOptions{Level: level}
	if n.LogFormat == "json" {
		return slog.NewJSONHandler(w, options)
	}
	return slog.NewTextHandler(w, options)
}

// startLogging gives libraries that log by themselves the same format. Of those
// it keeps only errors, since their other lines tie peers to topics.
func (n nodeSettings) startLogging(w io.Writer) *slog.Logger {
	libraries := n.logHandler(w, slog.LevelError)
	gologshim.SetDefaultHandler(libraries)
	slog.SetDefault(slog.New(libraries))
	return slog.New(n.logHandler(w, slog.Level(n.LogLevel)))
}
