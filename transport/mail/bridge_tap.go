package mail

import (
	"context"
	"errors"
	"time"

	"github.com/wakurouter/wakurouter/messages"
)

// resubscribePause is the wait after the node refused to take the bridge back.
const resubscribePause = time.Second

// tap is the subscription that feeds one direction of the bridge.
type tap struct {
	server *Server
	to     side
	take   func(*messages.Entry)
}

// probe fails unless the node serves the pubsub topic.
func (t *tap) probe(pubsubTopic string) error {
	link, err := t.subscribe(pubsubTopic)
	if err == nil {
		link.leave()
	}
	return err
}

func (t *tap) start(pubsubTopic string) error {
	link, err := t.subscribe(pubsubTopic)
	if err == nil {
		t.server.goroutines.Go(func() { t.keep(link, pubsubTopic) })
	}
	return err
}

// keep subscribes again whenever the node cuts the bridge off.
func (t *tap) keep(link *tapLink, pubsubTopic string) {
	ctx := t.server.ctx
	for <-link.ctx.Done(); ctx.Err() == nil; <-link.ctx.Done() {
		if cause := context.Cause(link.ctx); !errors.Is(cause, messages.CloseShutdown) {
			t.server.metrics.bridged.WithLabelValues(string(t.to), "cut_off").Inc()
			t.server.config.Logger.Warn("the bridge was cut off, and may have missed messages", "to", t.to, "cause", cause)
		}
		var err error
		if link, err = t.subscribe(pubsubTopic); err != nil {
			select {
			case <-time.After(resubscribePause):
			case <-ctx.Done():
			}
		}
	}
	link.leave()
}

// subscribe returns a link that has ended already if it fails.
func (t *tap) subscribe(pubsubTopic string) (*tapLink, error) {
	link := &tapLink{tap: t}
	link.ctx, link.cancel = context.WithCancelCause(t.server.ctx)
	err := t.server.service.Subscribe(link.ctx, link, &messages.Subscribe{PubsubTopic: pubsubTopic, Replace: true})
	if err != nil {
		link.cancel(err)
	}
	return link, err
}

// tapLink is a tap's messages.Link.
type tapLink struct {
	*tap
	ctx    context.Context
	cancel context.CancelCauseFunc
}

// leave spares the node from keeping pushes for a bridge that will not return.
func (l *tapLink) leave() {
	l.cancel(nil)
	_ = l.server.service.Unsubscribe(context.Background(), l, &messages.Unsubscribe{}) // else the TTL does it
}

func (l *tapLink) Peer() string                      { return bridgeName(l.to) }
func (l *tapLink) Context() context.Context          { return l.ctx }
func (l *tapLink) Close(reason messages.CloseReason) { l.cancel(reason) }

func (l *tapLink) Push(pushes []messages.Push) (int, error) {
	for i, push := range pushes {
		if l.ctx.Err() != nil {
			return i, l.ctx.Err()
		}
		l.take(push.Entry)
	}
	return len(pushes), nil
}
