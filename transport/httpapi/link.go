package httpapi

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport"
)

// links numbers them across all the servers of a process, which may share a node.
var links atomic.Uint64

// link is a subscriber like any other, whose pushes a function takes.
type link struct {
	service transport.Service
	name    string
	// take may block until the link's context ends.
	take   func(ctx context.Context, entries []*messages.Entry) error
	ctx    context.Context
	cancel context.CancelCauseFunc
}

func newLink(service transport.Service, name string, take func(context.Context, []*messages.Entry) error) *link {
	l := &link{service: service, name: fmt.Sprintf("%s#%d", name, links.Add(1)), take: take}
	l.ctx, l.cancel = context.WithCancelCause(context.Background())
	return l
}

func (l *link) Peer() string { return l.name }

func (l *link) Context() context.Context { return l.ctx }

func (l *link) Close(reason messages.CloseReason) { l.cancel(reason) }

func (l *link) Push(pushes []messages.Push) (int, error) {
	entries := make([]*messages.Entry, len(pushes))
	for i, push := range pushes {
		entries[i] = push.Entry
	}
	if err := l.take(l.ctx, entries); err != nil {
		return 0, err
	}
	return len(pushes), nil
}

// subscribe keeps Waku v1 envelopes out, which the node would give to a subscriber in its own process.
func (l *link) subscribe(ctx context.Context, request *messages.Subscribe) error {
	if request.PubsubTopic == messages.MailTopic {
		return messages.Failf(messages.Code_CODE_BAD_REQUEST, "pubsub topic %s is reserved for Waku v1", messages.MailTopic)
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), nodeTimeout) // so that the outcome is known
	defer cancel()
	return l.service.Subscribe(ctx, l, request)
}

func (l *link) unsubscribe(request *messages.Unsubscribe) error {
	ctx, cancel := context.WithTimeout(context.Background(), nodeTimeout)
	defer cancel()
	return l.service.Unsubscribe(ctx, l, request)
}

// end drops the subscriptions first, or the node would keep them for the subscriber's return.
func (l *link) end() {
	_ = l.unsubscribe(&messages.Unsubscribe{}) // it fails if they have ended already
	l.cancel(nil)
}

// closeReason is empty unless the node has closed the link.
func (l *link) closeReason() messages.CloseReason {
	reason, _ := errors.AsType[messages.CloseReason](context.Cause(l.ctx))
	return reason
}
