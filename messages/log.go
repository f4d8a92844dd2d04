package messages

import "log/slog"

// protoactor logs each undeliverable message whole. These keep payloads and
// topics out of that log, also in an actor system that the node did not make.

// LogValue gives the type alone.
func (*Publish) LogValue() slog.Value { return slog.StringValue("Publish") }

// LogValue gives the type alone.
func (*Subscribe) LogValue() slog.Value { return slog.StringValue("Subscribe") }

// LogValue gives the type alone.
func (*Unsubscribe) LogValue() slog.Value { return slog.StringValue("Unsubscribe") }

// LogValue gives the type alone.
func (*Delivery) LogValue() slog.Value { return slog.StringValue("Delivery") }

// LogValue gives the type alone.
func (*Query) LogValue() slog.Value { return slog.StringValue("Query") }

// LogValue gives the type alone.
func (*Page) LogValue() slog.Value { return slog.StringValue("Page") }
