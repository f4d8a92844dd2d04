package actors

import (
	"context"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/actors/internal/supervise"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

// The methods in this file serve a transport whose clients keep their own place in history.

// Progress says how far a peer has come or, for no peer, where one that subscribes next begins.
func (t *Tree) Progress(peer string) messages.Progress {
	w := t.wiring
	p := messages.Progress{Epoch: w.holes.Epoch(), Through: w.clock.Settled(), Lanes: w.fanouts, HasHistory: w.config.Store != nil}
	if w.watch != nil {
		p.Through, p.Lanes = min(p.Through-int64(w.skew), w.watch.Through()), 0
	}
	if peer != "" {
		p.Through = w.roster.GivenThrough(peer, p.Through)
	}
	return p
}

// Lane returns which of Progress.Lanes a content topic is in.
func (t *Tree) Lane(contentTopic string) int { return store.ShardOf(contentTopic, t.wiring.fanouts) }

// Settle waits until history has what it will of the messages received so far, and returns
// a receive time up to which it has them.
func (t *Tree) Settle(ctx context.Context) (through int64, err error) {
	now, err := t.wiring.clock.Settle(ctx)
	return now + int64(t.wiring.skew), err
}

// Lacking returns the latest receive time of a message on these content topics, none meaning
// any, that history may lack. Ephemeral messages do not count.
func (t *Tree) Lacking(ctx context.Context, contentTopics []string) (at int64, err error) {
	if t.wiring.config.Store != nil {
		// It goes shard by shard, so until its end the oldest message does not show what is gone.
		if !t.wiring.policy.AwaitTrim(ctx) {
			return 0, messages.Failf(messages.Code_CODE_UNAVAILABLE, "a long trim is under way")
		}
		// As a request, so that the store stays open for it.
		t.entrance.admit("", func(_ proto.Message, failure error) { err = failure }, func(_ *doors, done supervise.Answer) {
			done(nil, t.wiring.auditor.Look(ctx))
		})
	}
	return t.wiring.holes.Latest(contentTopics), err
}
