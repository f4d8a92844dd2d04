package messages

import "fmt"

// Warnf returns a Warning of a kind, with its text formatted.
func Warnf(kind, format string, args ...any) *Warning {
	return &Warning{Kind: kind, Text: fmt.Sprintf(format, args...)}
}
