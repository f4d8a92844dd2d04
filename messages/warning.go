package messages

import "fmt"

// Warnf returns a Warning of a kind, with its text formatted.
func Warnf(kind, format string, args ...any) *Warning {
	return &Warning{Kind: kind, Text: fmt.Sprintf(format, args...)}
}

// WarnNearlyFull returns a Warning once nine tenths of a limit are used, and else nothing.
// It serves the node's own packages, and programs have no need of it.
func WarnNearlyFull(kind, what, setting string, used, limit int64) []*Warning {
	if limit <= 0 || used < limit-limit/10 {
		return nil
	}
	return []*Warning{Warnf(kind, "the node has %d %s, and takes %d: raise %s, or add a node", used, what, limit, setting)}
}
