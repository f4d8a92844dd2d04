package httpapi

import (
	"cmp"
	"context"
	"encoding/base64"
	"encoding/json"
	"net/http"
	"strconv"
	"strings"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport"
	"github.com/wakurouter/wakurouter/transport/internal/stamp"
)

type pushRequest struct {
	PubsubTopic string        `json:"pubsubTopic"`
	Message     *givenMessage `json:"message"`
}

type givenMessage struct {
	Payload      string `json:"payload"`
	ContentTopic string `json:"contentTopic"`
	Version      uint32 `json:"version"`
	// A number or a string, since JavaScript's numbers cannot hold nanoseconds.
	Timestamp json.Number `json:"timestamp"`
	Meta      string      `json:"meta"`
	Ephemeral bool        `json:"ephemeral"`
	Proof     string      `json:"proof"`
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
	if mediaTypeOf(r) != "application/json" {
		reply(w, http.StatusUnsupportedMediaType, pushReply{StatusDesc: needsJSON})
		return
	}
	published, err := s.push(m, w, r)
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

func (s *Server) legacyLightpush(m *monitor, w http.ResponseWriter, r *http.Request) {
	_, err := s.push(m, w, r)
	answerInText(w, err)
}

func (s *Server) push(m *monitor, w http.ResponseWriter, r *http.Request) (*messages.Published, error) {
	given, err := readJSON[pushRequest](m, w, r)
	if err != nil {
		return nil, err
	}
	message, err := given.Message.decode()
	if err != nil {
		return nil, err
	}
	return s.publish(m, r, &messages.Publish{PubsubTopic: given.PubsubTopic, Message: message})
}

func (s *Server) publish(m *monitor, r *http.Request, request *messages.Publish) (*messages.Published, error) {
	request.Origin, request.Exempt = messages.Origin_ORIGIN_LOCAL, s.config.NoRateLimit
	request.Peer, request.Address = clientName(r), clientAddress(r).AsSlice()
	ctx, cancel := context.WithTimeout(r.Context(), nodeTimeout)
	defer cancel()
	// nwaku too stamps a message that has no timestamp.
	return stamp.Send(ctx, request.Message, func(stamped *messages.WakuMessage) (*messages.Published, error) {
		request.Message = stamped
		return transport.PublishAndWait(ctx, m.node.Service(), request)
	})
}

func (given *givenMessage) decode() (_ *messages.WakuMessage, err error) {
	if given == nil {
		return nil, badRequest(`the body has no "message"`)
	}
	message := &messages.WakuMessage{ContentTopic: given.ContentTopic, Version: given.Version, Ephemeral: given.Ephemeral}
	if message.Timestamp, err = strconv.ParseInt(cmp.Or(given.Timestamp.String(), "0"), 10, 64); err != nil {
		return nil, badRequest("timestamp is not a whole number of Unix nanoseconds")
	}
	return message, cmp.Or(
		decodeBase64("payload", given.Payload, &message.Payload),
		decodeBase64("meta", given.Meta, &message.Meta),
		decodeBase64("proof", given.Proof, &message.RateLimitProof))
}

// decodeBase64 takes either alphabet, with or without padding.
func decodeBase64(field, text string, into *[]byte) (err error) {
	text = strings.NewReplacer("-", "+", "_", "/").Replace(strings.TrimRight(text, "=\r\n"))
	if *into, err = base64.RawStdEncoding.DecodeString(text); err != nil {
		return badRequest("%s is not base64", field)
	}
	return nil
}
