package supervisor

import (
	"context"
	"errors"
	"strconv"
	"sync"

	"github.com/wakurouter/wakurouter/messages"
)

// Subscription is a subscriber in the node's own process. Like any peer it falls
// behind into history, and is cut off only where that cannot give it every message.
type Subscription struct {
	// C yields the messages in order, and is closed when the subscription ends. Do
	// not change them.
	C <-chan *messages.Entry

	node *Node
	link *channelLink
}

// Subscribe starts a subscription. An empty pubsub topic means any, and so do no
// content topics. The context bounds only the call.
func (n *Node) Subscribe(ctx context.Context, pubsubTopic string, contentTopics ...string) (*Subscription, error) {
	link := &channelLink{name: "local:" + strconv.FormatUint(n.subscriptions.Add(1), 10), entries: make(chan *messages.Entry)}
	link.ctx, link.cancel = context.WithCancelCause(context.Background())
	context.AfterFunc(link.ctx, link.closeChannel)
	s := &Subscription{C: link.entries, node: n, link: link}
	if err := n.tree.Subscribe(ctx, link, &messages.Subscribe{PubsubTopic: pubsubTopic, ContentTopics: contentTopics}); err != nil {
		s.end(ctx) // the request may yet succeed, and this one follows it
		return nil, err
	}
	return s, nil
}

// Close ends the subscription.
func (s *Subscription) Close() { s.end(context.Background()) }

func (s *Subscription) end(ctx context.Context) {
	_ = s.node.tree.Unsubscribe(ctx, s.link, &messages.Unsubscribe{}) // it is sent whatever ctx, and fails only if it has ended already
	s.link.cancel(nil)
}

// Err returns the messages.CloseReason for which the node ended the subscription.
// It is nil while it runs, and after Close.
func (s *Subscription) Err() error {
	if reason, byNode := errors.AsType[messages.CloseReason](context.Cause(s.link.ctx)); byNode {
		return reason
	}
	return nil
}

// channelLink is the link to a Subscription.
type channelLink struct {
	name    string
	ctx     context.Context
	cancel  context.CancelCauseFunc
	sending sync.Mutex
	entries chan *messages.Entry
}

func (l *channelLink) Peer() string { return l.name }

func (l *channelLink) Context() context.Context { return l.ctx }

func (l *channelLink) Close(reason messages.CloseReason) { l.cancel(reason) }

// Push needs no timeout: a reader that stops is cut off in the end, as any slow peer is.
func (l *channelLink) Push(pushes []messages.Push) (int, error) {
	l.sending.Lock()
	defer l.sending.Unlock()
	for sent, push := range pushes {
		if l.ctx.Err() != nil { // the channel may be closed
			return sent, l.ctx.Err()
		}
		select {
		case l.entries <- push.Entry:
		case <-l.ctx.Done():
			return sent, l.ctx.Err()
		}
	}
	return len(pushes), nil
}

func (l *channelLink) closeChannel() {
	l.sending.Lock()
	defer l.sending.Unlock()
	close(l.entries)
}
