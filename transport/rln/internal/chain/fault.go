package chain

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"syscall"
)

// The reasons for a Fault.
const (
	Unreachable = "unreachable"
	TooSlow     = "timeout"
	Redirected  = "redirect"
	Refused     = "refused"
	TooLarge    = "too_large"
	BadAnswer   = "bad_answer"
	OtherChain  = "other_chain"
	NoContract  = "no_contract"
)

// Fault says what is wrong with the endpoint, in our own words and numbers alone. Any part of
// the URL may hold an API key, and both Go's errors and the endpoint's may quote it.
type Fault struct {
	// Reason is a fixed word, and Text a clause in which "it" is the endpoint.
	Reason, Text string
}

func faultf(reason, format string, args ...any) *Fault {
	return &Fault{Reason: reason, Text: fmt.Sprintf(format, args...)}
}

func connectionFault(err error) *Fault {
	if _, is := errors.AsType[*net.DNSError](err); is {
		return faultf(Unreachable, "its name does not resolve")
	}
	if cause, is := errors.AsType[net.Error](err); is && cause.Timeout() {
		return faultf(TooSlow, "it does not answer within %v", timeout)
	}
	if _, is := errors.AsType[*tls.CertificateVerificationError](err); is {
		return faultf(Unreachable, "its TLS certificate is expired, untrusted or for another name")
	}
	if errors.Is(err, http.ErrSchemeMismatch) {
		return faultf(Unreachable, "it speaks HTTP, and its URL says https")
	}
	if cause, is := errors.AsType[syscall.Errno](err); is {
		return faultf(Unreachable, "the connection to it fails: %v", cause)
	}
	return faultf(Unreachable, "it hangs up, or does not answer in HTTP")
}

func statusFault(status int) *Fault {
	if status/100 == 3 {
		return faultf(Redirected, "it redirects with HTTP status %d, which the node does not follow: give it the final URL", status)
	}
	return faultf(Refused, "it answers with HTTP status %d %s", status, http.StatusText(status))
}
