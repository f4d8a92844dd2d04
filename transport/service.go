package transport

import (
	"context"

	"github.com/wakurouter/wakurouter/messages"
)

// Service is the node behind the wire protocols. It validates each request,
// answers within a deadline of its own, and fails with a *messages.Failure or the
// context's error. A transport gives each request its Peer and Address, by which the
// node shares itself out.
type Service interface {
	// Publish hands a message over without blocking, and keeps the order of one
	// caller's messages. It calls done once, on a goroutine that must not block.
	Publish(request *messages.Publish, done func(*messages.Published, error))
	// Query returns one page of history.
	Query(ctx context.Context, query *messages.Query) (*messages.Page, error)
	// Subscribe, like Unsubscribe and Ping, makes link the one that carries its
	// peer's pushes.
	Subscribe(ctx context.Context, link messages.Link, request *messages.Subscribe) error
	// Unsubscribe fails with CODE_NOT_FOUND if there was nothing to remove.
	Unsubscribe(ctx context.Context, link messages.Link, request *messages.Unsubscribe) error
	// Ping fails with CODE_NOT_FOUND if the peer has no subscription.
	Ping(ctx context.Context, link messages.Link) error
	// Resume offers a link on which no request came. It is taken only if its
	// peer has subscriptions and no live link, and is cheap for all others.
	Resume(link messages.Link)
}

// PublishAndWait publishes through service and returns the outcome.
// It serves the node's own packages, and programs have no need of it.
func PublishAndWait(ctx context.Context, service Service, request *messages.Publish) (*messages.Published, error) {
	return messages.Await(ctx, func(done func(*messages.Published, error)) { service.Publish(request, done) })
}
