package messages

import (
	"errors"
	"fmt"
)

// Failf returns a Failure with a formatted reason. Quote a peer's text with %q.
func Failf(code Code, format string, args ...any) *Failure {
	return &Failure{Code: code, Reason: fmt.Sprintf(format, args...)}
}

// Error returns the reason.
func (f *Failure) Error() string { return f.GetReason() }

// AsFailure returns the Failure that err is or wraps. Any other error becomes
// CODE_UNAVAILABLE, since trying again may help. A nil error gives nil.
func AsFailure(err error) *Failure {
	if err == nil {
		return nil
	}
	if failure, ok := errors.AsType[*Failure](err); ok {
		return failure
	}
	return Failf(Code_CODE_UNAVAILABLE, "%v", err)
}
