// Package rules says which requests a node takes.
package rules

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/wakurouter/wakurouter/actors/internal/outbox"
	"github.com/wakurouter/wakurouter/messages"
)

// Rules are those of one node. Each actor is handed the one that it applies.
type Rules struct {
	// Served are the node's pubsub topics.
	Served []string
	// The embedding program's hooks. Any may be nil.
	PublishHook   func(*messages.Publish) error
	SubscribeHook func(peer string, request *messages.Subscribe) error
	QueryHook     func(*messages.Query) error
}

// MayPublish takes a message whose pubsub topic is filled in.
func (r Rules) MayPublish(request *messages.Publish) error {
	mayBeMail := request.Origin == messages.Origin_ORIGIN_MAIL || request.Origin == messages.Origin_ORIGIN_BACKFILL && !request.Missed
	if request.PubsubTopic != messages.MailTopic || !mayBeMail {
		if err := r.checkServed(request.PubsubTopic); err != nil {
			return err
		}
	}
	if r.PublishHook == nil {
		return nil
	}
	return forbidden(r.PublishHook(request))
}

// MaySubscribe may wait for the hook.
func (r Rules) MaySubscribe(peer string, request *messages.Subscribe) error {
	if err := r.CheckSubscribe(request); err != nil || r.SubscribeHook == nil {
		return err
	}
	return forbidden(r.SubscribeHook(peer, request))
}

// CheckSubscribe is the part of MaySubscribe that calls no hook, and so never waits.
func (r Rules) CheckSubscribe(request *messages.Subscribe) error {
	if err := request.Validate(); err != nil {
		return err
	}
	if request.Dialect < 0 || request.Dialect >= outbox.Dialects {
		return messages.Failf(messages.Code_CODE_BAD_REQUEST, "dialect %d is unknown", request.Dialect)
	}
	// Live envelopes need no key, but are not for the dialects of Waku v2.
	isMail := request.PubsubTopic == messages.MailTopic &&
		(request.Dialect == messages.Dialect_DIALECT_MAIL || request.Dialect == messages.Dialect_DIALECT_LOCAL)
	if request.PubsubTopic == "" || isMail {
		return nil
	}
	return r.checkServed(request.PubsubTopic)
}

// MayQuery may wait for the hook.
func (r Rules) MayQuery(query *messages.Query) error {
	if err := query.Validate(); err != nil || r.QueryHook == nil {
		return err
	}
	return forbidden(r.QueryHook(query))
}

// MayReadMail is the one rule on who reads stored Waku v1 envelopes, which no query finds unless it
// names their pubsub topic. They are the mailserver's to give, since it may ask for a key, and the
// embedding program's, whose queries name no asker.
func MayReadMail(ctx context.Context, query *messages.Query) error {
	isTheProgram := query.GetPeer() == "" && len(query.GetAddress()) == 0
	if query.GetPubsubTopic() != messages.MailTopic || isTheProgram || messages.HasMailAccess(ctx) {
		return nil
	}
	return messages.Failf(messages.Code_CODE_BAD_REQUEST, "pubsub topic %s is reserved for Waku v1", messages.MailTopic)
}

// checkServed refuses a pubsub topic that no message on this node will have.
func (r Rules) checkServed(pubsubTopic string) error {
	if slices.Contains(r.Served, pubsubTopic) {
		return nil
	}
	return messages.Failf(messages.Code_CODE_UNSUPPORTED_TOPIC,
		"this node does not serve pubsub topic %.80q; it serves %.400s", pubsubTopic, fmt.Sprint(r.Served))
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
