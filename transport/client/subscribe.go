package client

import (
	"context"
	"errors"
	"maps"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/enrtree"
	"github.com/wakurouter/wakurouter/transport/internal/stamp"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

// Subscribe takes topics as Conn.Subscribe does. It returns once a node has
// accepted them, or when none would; from then on the Client keeps them in force.
func (c *Client) Subscribe(ctx context.Context, pubsubTopic string, contentTopics ...string) error {
	return c.SubscribeSince(ctx, time.Time{}, pubsubTopic, contentTopics...)
}

// SubscribeSince is Subscribe that also delivers what was stored from a time
// on, oldest first, among the pushes. The zero time means now.
func (c *Client) SubscribeSince(ctx context.Context, since time.Time, pubsubTopic string, contentTopics ...string) error {
	if err := checkTopics(pubsubTopic, contentTopics); err != nil {
		return err
	}
	began := time.Now()
	defer stamp.Outwait(began) // or what is published next could be dated before the subscription
	from := began.UnixNano()
	if !since.IsZero() {
		if c.config.FillInterval < 0 {
			return errors.New("stored messages cannot be delivered while gap filling is off")
		}
		from = max(int64(since.Sub(time.Unix(0, 0))), 1) // Sub saturates, where UnixNano would wrap
		c.readTrees(ctx, enrtree.DefaultInterval, false) // their nodes are to be searched from then on too; a failure is logged
	}
	if err := c.changing.take(ctx); err != nil {
		return err
	}
	defer c.changing.release()
	if err := c.atAnyNode(ctx, func(at link) error { return c.subscribeAt(ctx, at, from, pubsubTopic, contentTopics) }); err != nil {
		return err
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	for _, n := range c.nodes {
		if n.filledTo == 0 || from < n.filledTo {
			n.filledTo = from
		}
		if !since.IsZero() {
			n.fillNow.raise()
		}
	}
	if c.life.Err() == nil && !c.isKeeping {
		c.startKeeping()
	}
	return nil
}

// subscribeAt wants the topics before it asks, since a push may overtake the answer.
func (c *Client) subscribeAt(ctx context.Context, at link, from int64, pubsubTopic string, contentTopics []string) error {
	criteria, err := at.conn.layout.criteria(pubsubTopic, contentTopics)
	if err != nil {
		return err
	}
	c.mu.Lock()
	before, pushing := maps.Clone(c.wanted), c.pusher == at
	for _, t := range topicsOf(criteria) {
		c.wanted[t] = min(from, c.wanted.earliest(t))
	}
	suits := at.node.spare == nil || c.suits(at.node.spare) // it was chosen before these were wanted
	c.mu.Unlock()

	switch {
	case !suits:
		err = errors.New("its record lacks a shard that is wanted")
	case pushing:
		err = at.conn.subscribeTo(ctx, criteria)
	default:
		err = c.moveTo(ctx, at)
	}
	if err != nil {
		c.mu.Lock()
		c.wanted = before
		c.mu.Unlock()
	}
	return err
}

// Unsubscribe undoes a Subscribe with the same arguments, or part of one. Their
// messages are no longer delivered, even if the node could not be told.
func (c *Client) Unsubscribe(ctx context.Context, pubsubTopic string, contentTopics ...string) error {
	if err := c.changing.take(ctx); err != nil {
		return err
	}
	defer c.changing.release()
	c.mu.Lock()
	layout, pusher := c.layout, c.pusher
	c.mu.Unlock()
	if layout == nil {
		return nil // no node was ever reached
	}
	criteria, err := layout.criteria(pubsubTopic, contentTopics)
	if err != nil {
		return err
	}
	c.mu.Lock()
	for _, t := range topicsOf(criteria) {
		delete(c.wanted, t)
	}
	c.mu.Unlock()
	if pusher.conn != nil {
		_ = pusher.conn.unsubscribeFrom(ctx, criteria) // deliver drops whatever still comes
	}
	return nil
}

func (c *Conn) subscribeTo(ctx context.Context, criteria []criterion) error {
	return c.changeEach(ctx, wire.FilterRequest_SUBSCRIBE, criteria)
}

func (c *Conn) unsubscribeFrom(ctx context.Context, criteria []criterion) error {
	return c.changeEach(ctx, wire.FilterRequest_UNSUBSCRIBE, criteria)
}

func (c *Conn) changeEach(ctx context.Context, change wire.FilterRequest_Type, criteria []criterion) error {
	for _, one := range criteria {
		if err := c.patiently(ctx, func() error { return c.changeCriterion(ctx, change, one) }); err != nil {
			return err
		}
	}
	return nil
}

// deliver passes a message on if it is wanted and new.
func (c *Client) deliver(entry *messages.Entry, stored bool) {
	c.delivering.Lock()
	defer c.delivering.Unlock()
	if c.admit(entry, stored) && c.config.OnMessage != nil {
		c.config.OnMessage(entry)
	}
}

func (c *Client) admit(entry *messages.Entry, stored bool) bool {
	now := time.Now().UnixNano()
	at := position{time: entry.GetMessage().GetTimestamp(), hash: messages.Hash(entry.GetHash())}
	// Messages dated far ahead would fill the memory and push its horizon past the present.
	if at.time == 0 || at.time > now+int64(maxClockLead) {
		at.time = now
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	since, isWanted := c.wanted[topic{entry.GetPubsubTopic(), entry.GetMessage().GetContentTopic()}]
	if !isWanted || c.life.Err() != nil || stored && (at.time < since || c.seen.mayHaveForgotten(at)) {
		return false
	}
	if len(entry.GetMessage().GetMeta()) > 0 && !c.seen.has(at.hash) {
		c.seen.add(position{at.time, withoutMeta(entry)})
	}
	return c.seen.add(at)
}

// maxClockLead is more than the 20 seconds by which a stored message can be
// ahead of its node's clock.
const maxClockLead = time.Minute
