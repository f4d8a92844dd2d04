package mail

import (
	"context"
	"time"

	"github.com/wakurouter/wakurouter/messages"
)

// resubscribePause is the wait after the node refused to take the bridge back.
const resubscribePause = time.Second

// tap is the subscription that feeds one direction of the bridge.
type tap struct {
	server *Server
	to     side
	// take is given each entry, and the number that wait behind it.
	take func(entry *messages.Entry, backlog int)
}

// probe fails unless the node serves the pubsub topic.
func (t *tap) probe(pubsubTopic string) error {
	link, err := t.subscribe(pubsubTopic)
	link.cancel(nil)
	return err
}

// start subscribes, and does so again whenever the node cuts the bridge off.
func (t *tap) start(pubsubTopic string) error {
	link, err := t.subscribe(pubsubTopic)
	if err != nil {
		return err
	}
	t.server.goroutines.Go(func() {
		for ctx := t.server.ctx; ; {
			<-link.ctx.Done()
			if ctx.Err() != nil {
				return
			}
			t.server.metrics.bridged.WithLabelValues(string(t.to), "cut_off").Inc()
			t.server.config.Logger.Warn("the bridge was cut off, and may have missed messages", "to", t.to, "cause", context.Cause(link.ctx))
			if link, err = t.subscribe(pubsubTopic); err != nil {
				select {
				case <-time.After(resubscribePause):
				case <-ctx.Done():
				}
			}
		}
	})
	return nil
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

func (l *tapLink) Peer() string                      { return bridgeName(l.to) }
func (l *tapLink) Context() context.Context          { return l.ctx }
func (l *tapLink) Close(reason messages.CloseReason) { l.cancel(reason) }

// Push returns soon, so that it sees a backlog grow while it mines.
func (l *tapLink) Push(pushes []messages.Push) (int, error) {
	const slice = 20 * time.Millisecond
	started := time.Now()
	for i, push := range pushes {
		if l.ctx.Err() != nil {
			return i, context.Cause(l.ctx)
		}
		if l.take(push.Entry, len(pushes)-1-i); time.Since(started) > slice {
			return i + 1, nil
		}
	}
	return len(pushes), nil
}
