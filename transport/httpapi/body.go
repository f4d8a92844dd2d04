package httpapi

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"io"
	"mime"
	"net/http"
	"time"
	"unicode/utf8"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/limit"
)

// usualBodySize holds a message of the default limit in base64, with room for escapes.
// Every connection may send that much at once.
const usualBodySize = 2 * messages.MaxMessageSize

const needsJSON = "the request needs the header Content-Type: application/json"

func messageLimit(node Node) int {
	if limited, is := node.(interface{ MessageLimit() int }); is {
		return limited.MessageLimit()
	}
	return messages.MaxMessageSize
}

func maxBodySize(node Node) int64 { return max(2*int64(messageLimit(node)), usualBodySize) }

// withBody makes a request whose body may be over the usual size take a place in bulk.
func (s *Server) withBody(handle nodeHandler) nodeHandler {
	return func(m *monitor, w http.ResponseWriter, r *http.Request) {
		if maxBodySize(m.node) > usualBodySize && (r.ContentLength < 0 || r.ContentLength > usualBodySize) {
			s.inBulk(handle)(m, w, r)
		} else {
			handle(m, w, r)
		}
	}
}

func mediaTypeOf(r *http.Request) string {
	mediaType, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type"))
	return mediaType
}

// readJSON takes a body that is called plain text too, as nwaku does. It fails with a Failure.
func readJSON[Value any](m *monitor, w http.ResponseWriter, r *http.Request) (value Value, _ error) {
	if mediaType := mediaTypeOf(r); mediaType != "application/json" && mediaType != "text/plain" {
		return value, badRequest(needsJSON)
	}
	body, err := io.ReadAll(&limit.StepReader{
		Reader: http.MaxBytesReader(w, r.Body, maxBodySize(m.node)),
		OnStep: func() {
			guestOf(r).moves()
			_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(readTimeout))
		},
	})
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return value, messages.Failf(messages.Code_CODE_TOO_LARGE,
			"message is too large: the limit is %d bytes, and %d as JSON", messageLimit(m.node), maxBodySize(m.node))
	} else if err != nil {
		return value, badRequest("%v", err)
	}
	guestOf(r).letIn(true)
	return parseJSON[Value](body)
}

func parseJSON[Value any](body []byte) (value Value, _ error) {
	if !utf8.Valid(body) { // the decoder would change a topic without a word
		return value, badRequest("the body is not UTF-8")
	}
	err := json.Unmarshal(bytes.TrimPrefix(body, []byte("\ufeff")), &value)
	if mismatch, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return value, badRequest("%s cannot be the JSON %.40s", cmp.Or(mismatch.Field, "the body"), mismatch.Value)
	} else if err != nil {
		return value, badRequest("the body is not valid JSON: %.200s", err.Error())
	}
	return value, nil
}
