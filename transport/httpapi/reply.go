package httpapi

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/wakurouter/wakurouter/messages"
)

func reply[Body any](w http.ResponseWriter, status int, body Body) {
	_ = tryReply(w, status, body) // it fails only when the client has gone
}

func tryReply[Body any](w http.ResponseWriter, status int, body Body) error {
	encoded, err := json.Marshal(body)
	if err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return err
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_, err = w.Write(append(escapeInvisible(encoded), '\n'))
	return err
}

// escapeInvisible escapes the control and format characters that JSON lets
// through, since a reply with a peer's text in it often ends up in a terminal.
func escapeInvisible(encoded []byte) []byte {
	invisible := func(r rune) bool { return r >= unicode.MaxASCII && unicode.In(r, unicode.Cc, unicode.Cf) }
	var escaped []byte
	for at := bytes.IndexFunc(encoded, invisible); at >= 0; at = bytes.IndexFunc(encoded, invisible) {
		r, size := utf8.DecodeRune(encoded[at:])
		escaped = append(escaped, encoded[:at]...)
		for _, unit := range utf16.AppendRune(nil, r) {
			escaped = fmt.Appendf(escaped, `\u%04x`, unit)
		}
		encoded = encoded[at+size:]
	}
	if escaped == nil {
		return encoded
	}
	return append(escaped, encoded...)
}

func badRequest(format string, args ...any) error {
	return messages.Failf(messages.Code_CODE_BAD_REQUEST, format, args...)
}

// refuse answers with an error's text.
func refuse(w http.ResponseWriter, err error) {
	failure := messages.AsFailure(err)
	sayWhenToRetry(w, failure)
	http.Error(w, failure.GetReason(), statusOf(failure))
}

func retryLater(w http.ResponseWriter, status int, reason string) {
	w.Header().Set("Retry-After", "1")
	http.Error(w, reason, status)
}

func sayWhenToRetry(w http.ResponseWriter, failure *messages.Failure) {
	if seconds := failure.GetRetryAfterSeconds(); seconds > 0 {
		w.Header().Set("Retry-After", fmt.Sprint(seconds))
	}
}

// statusOf is a failure's own code, unless HTTP gives that number another meaning.
func statusOf(failure *messages.Failure) int {
	switch failure.GetCode() {
	case messages.Code_CODE_INVALID_CURSOR, messages.Code_CODE_INVALID_MESSAGE:
		return http.StatusBadRequest
	case messages.Code_CODE_UNSPECIFIED:
		return http.StatusInternalServerError
	default:
		return int(failure.GetCode())
	}
}

// orEmpty makes a list encode as [] rather than null.
func orEmpty[Item any](items []Item) []Item {
	if items == nil {
		return []Item{}
	}
	return items
}
