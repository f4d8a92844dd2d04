package discv5

import (
	"context"
	"log/slog"
)

// refusals gives a reason to the lines with which go-ethereum drops input. It tells of that in no other way.
var refusals = map[string]string{
	"Bad discv5 packet":          "bad_packet",
	"Invalid record in NODES/v5": "bad_record",
}

// logHandler passes go-ethereum's lines to the node's log. Any stranger can cause them, so all go at level debug.
type logHandler struct {
	slog.Handler
	refused func(reason string)
}

func (logHandler) Enabled(_ context.Context, level slog.Level) bool { return level >= slog.LevelDebug }

func (h logHandler) Handle(ctx context.Context, line slog.Record) error {
	if reason, is := refusals[line.Message]; is {
		h.refused(reason)
	}
	if !h.Handler.Enabled(ctx, slog.LevelDebug) {
		return nil
	}
	line.Level, line.Message = slog.LevelDebug, "discv5: "+line.Message
	return h.Handler.Handle(ctx, line)
}

func (h logHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return logHandler{h.Handler.WithAttrs(attrs), h.refused}
}

func (h logHandler) WithGroup(name string) slog.Handler {
	return logHandler{h.Handler.WithGroup(name), h.refused}
}
