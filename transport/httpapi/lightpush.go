package httpapi

import (
	"bytes"
	"cmp"
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"mime"
	"net/http"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport"
	"github.com/wakurouter/wakurouter/transport/internal/limit"
	"github.com/wakurouter/wakurouter/transport/internal/stamp"
)

// usualBodySize holds a message of the default limit in base64, with room for escapes.
// Every connection may send that much at once.
const usualBodySize = 2 * messages.MaxMessageSize

func messageLimit(node Node) int {
	if limited, is := node.(interface{ MessageLimit() int }); is {
		return limited.MessageLimit()
	}
	return messages.MaxMessageSize
}

func maxBodySize(node Node) int64 { return max(2*int64(messageLimit(node)), usualBodySize) }

type pushRequest struct {
	PubsubTopic string `json:"pubsubTopic"`
	Message     *struct {
		Payload      string `json:"payload"`
		ContentTopic string `json:"contentTopic"`
		Version      uint32 `json:"version"`
		// A number or a string, since JavaScript's numbers cannot hold nanoseconds.
		Timestamp json.Number `json:"timestamp"`
		Meta      string      `json:"meta"`
		Ephemeral bool        `json:"ephemeral"`
		Proof     string      `json:"proof"`
	} `json:"message"`
}

// pushReply is nwaku's PushResponse, and three more fields, which its clients skip.
type pushReply struct {
	StatusDesc     string  `json:"statusDesc,omitempty"`
	RelayPeerCount *uint32 `json:"relayPeerCount,omitempty"`
	MessageHash    string  `json:"messageHash,omitempty"`
	PubsubTopic    string  `json:"pubsubTopic,omitempty"`
	NotStored      string  `json:"notStored,omitempty"`
}

func (s *Server) lightpush(m *monitor, w http.ResponseWriter, r *http.Request) {
	if maxBodySize(m.node) > usualBodySize && (r.ContentLength < 0 || r.ContentLength > usualBodySize) {
		s.inBulk(s.publish)(m, w, r)
	} else {
		s.publish(m, w, r)
	}
}

func (s *Server) publish(m *monitor, w http.ResponseWriter, r *http.Request) {
	// No browser sends this type to another origin without asking first.
	if mediaType, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type")); mediaType != "application/json" {
		reply(w, http.StatusUnsupportedMediaType, pushReply{StatusDesc: "the request needs the header Content-Type: application/json"})
		return
	}
	body, err := io.ReadAll(&limit.StepReader{
		Reader: http.MaxBytesReader(w, r.Body, maxBodySize(m.node)),
		OnStep: func() {
			guestOf(r).moves()
			_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(readTimeout))
		},
	})
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		reason := fmt.Sprintf("message is too large: the limit is %d bytes, and %d as JSON", messageLimit(m.node), maxBodySize(m.node))
		reply(w, http.StatusRequestEntityTooLarge, pushReply{StatusDesc: reason})
		return
	}
	var request *messages.Publish
	if err == nil {
		request, err = parsePublish(body)
	}
	if err != nil {
		reply(w, http.StatusBadRequest, pushReply{StatusDesc: err.Error()})
		return
	}
	guestOf(r).letIn(true)
	request.Peer, request.Address, request.Exempt = clientName(r), clientAddress(r).AsSlice(), s.config.NoRateLimit
	ctx, cancel := context.WithTimeout(r.Context(), nodeTimeout)
	defer cancel()
	// nwaku too stamps a message that has no timestamp.
	published, err := stamp.Send(ctx, request.Message, func(stamped *messages.WakuMessage) (*messages.Published, error) {
		request.Message = stamped
		return transport.PublishAndWait(ctx, m.node.Service(), request)
	})
	if failure := messages.AsFailure(err); failure != nil {
		sayWhenToRetry(w, failure)
		reply(w, statusOf(failure), pushReply{StatusDesc: failure.GetReason()})
		return
	}
	reply(w, http.StatusOK, pushReply{
		RelayPeerCount: new(published.GetRelayPeers()),
		MessageHash:    hashText(published.GetHash()),
		PubsubTopic:    published.GetPubsubTopic(),
		NotStored:      published.GetNotStored(),
	})
}

func parsePublish(body []byte) (*messages.Publish, error) {
	if !utf8.Valid(body) { // the decoder would change the topic without a word
		return nil, errors.New("the body is not UTF-8")
	}
	var request pushRequest
	err := json.Unmarshal(bytes.TrimPrefix(body, []byte("\ufeff")), &request)
	if mismatch, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return nil, fmt.Errorf("%s cannot be the JSON %.40s", cmp.Or(mismatch.Field, "the body"), mismatch.Value)
	} else if err != nil {
		return nil, fmt.Errorf("the body is not valid JSON: %.200s", err.Error())
	}
	given := request.Message
	if given == nil {
		return nil, errors.New(`the body has no "message"`)
	}
	message := &messages.WakuMessage{ContentTopic: given.ContentTopic, Version: given.Version, Ephemeral: given.Ephemeral}
	if message.Timestamp, err = strconv.ParseInt(cmp.Or(given.Timestamp.String(), "0"), 10, 64); err != nil {
		return nil, errors.New("timestamp is not a whole number of Unix nanoseconds")
	}
	err = cmp.Or(
		decodeBase64("payload", given.Payload, &message.Payload),
		decodeBase64("meta", given.Meta, &message.Meta),
		decodeBase64("proof", given.Proof, &message.RateLimitProof))
	if err != nil {
		return nil, err
	}
	return &messages.Publish{PubsubTopic: request.PubsubTopic, Message: message, Origin: messages.Origin_ORIGIN_LOCAL}, nil
}

// decodeBase64 takes either alphabet, with or without padding.
func decodeBase64(field, text string, into *[]byte) (err error) {
	text = strings.NewReplacer("-", "+", "_", "/").Replace(strings.TrimRight(text, "=\r\n"))
	if *into, err = base64.RawStdEncoding.DecodeString(text); err != nil {
		return fmt.Errorf("%s is not base64", field)
	}
	return nil
}
