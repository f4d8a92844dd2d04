package enr

import (
	"errors"
	"fmt"
)

// Why a record is refused, as a word for metrics.
const (
	Malformed = "malformed"
	Oversized = "oversized"
	Forged    = "forged"
)

type refusal struct{ reason, text string }

func (r *refusal) Error() string { return r.text }

// Refuse returns an error for which Reason gives reason.
func Refuse(reason, format string, args ...any) error {
	return &refusal{reason, fmt.Sprintf(format, args...)}
}

// Reason names the cause of an error from Decode, Parse or Refuse. It is empty for any other.
func Reason(err error) string {
	if r, is := errors.AsType[*refusal](err); is {
		return r.reason
	}
	return ""
}

func errOversized(size int) error {
	return Refuse(Oversized, "the record has %d bytes, and %d are allowed", size, MaxSize)
}
