package actors

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/wakurouter/wakurouter/actors/internal/outbox"
	"github.com/wakurouter/wakurouter/messages"
)

// rules say which requests the node takes. Each actor is handed the one that it applies.
type rules struct {
	served []string
	hooks  Hooks
}

func (r rules) mayPublish(request *messages.Publish) error {
	if isMail := request.PubsubTopic == messages.MailTopic && request.Origin == messages.Origin_ORIGIN_MAIL; !isMail {
		if err := r.checkServed(request.PubsubTopic); err != nil {
			return err
		}
	}
	if r.hooks.Publish == nil {
		return nil
	}
	return forbidden(r.hooks.Publish(request))
}

func (r rules) maySubscribe(peer string, request *messages.Subscribe) error {
	if err := r.checkSubscribe(request); err != nil || r.hooks.Subscribe == nil {
		return err
	}
	return forbidden(r.hooks.Subscribe(peer, request))
}

// checkSubscribe is the part of maySubscribe that calls no hook, and so never waits.
func (r rules) checkSubscribe(request *messages.Subscribe) error {
	if err := request.Validate(); err != nil {
		return err
	}
	if request.Dialect < 0 || request.Dialect >= outbox.Dialects {
		return messages.Failf(messages.Code_CODE_BAD_REQUEST, "dialect %d is unknown", request.Dialect)
	}
	isMail := request.PubsubTopic == messages.MailTopic &&
		(request.Dialect == messages.Dialect_DIALECT_MAIL || request.Dialect == messages.Dialect_DIALECT_LOCAL)
	if request.PubsubTopic == "" || isMail {
		return nil
	}
	return r.checkServed(request.PubsubTopic)
}

func (r rules) mayQuery(query *messages.Query) error {
	if err := query.Validate(); err != nil || r.hooks.Query == nil {
		return err
	}
	return forbidden(r.hooks.Query(query))
}

// mayReadMail is the one rule on who reads Waku v1 envelopes, which no query or subscription
// finds unless it names their pubsub topic. They are the mailserver's to give, since it may ask
// for a key, and the embedding program's, whose queries name no asker.
func (r rules) mayReadMail(ctx context.Context, request interface{ GetPubsubTopic() string }) error {
	switch query, isQuery := request.(*messages.Query); {
	case request.GetPubsubTopic() != messages.MailTopic || messages.HasMailAccess(ctx):
		return nil
	case !isQuery:
		return r.checkServed(messages.MailTopic)
	case query.Peer == "" && len(query.Address) == 0:
		return nil
	}
	return messages.Failf(messages.Code_CODE_BAD_REQUEST, "pubsub topic %s is reserved for Waku v1", messages.MailTopic)
}

// checkServed refuses a pubsub topic that no message on this node will have.
func (r rules) checkServed(pubsubTopic string) error {
	if slices.Contains(r.served, pubsubTopic) {
		return nil
	}
	return messages.Failf(messages.Code_CODE_UNSUPPORTED_TOPIC,
		"this node does not serve pubsub topic %.80q; it serves %.400s", pubsubTopic, fmt.Sprint(r.served))
}

// forbidden turns a hook's refusal into a Failure, with a code that peers take for one.
func forbidden(err error) error {
	failure, isFailure := errors.AsType[*messages.Failure](err)
	switch {
	case err == nil, isFailure && failure == nil:
		return nil
	case failure.GetCode() >= messages.Code_CODE_BAD_REQUEST:
		return failure
	}
	return messages.Failf(messages.Code_CODE_FORBIDDEN, "%v", err)
}
