package client

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/limit"
)

const (
	// defaultPingInterval stays under nwaku's 30 filter requests a minute and
	// well within every node's TTL.
	defaultPingInterval = 20 * time.Second
	pingTimeout         = 10 * time.Second
)

// startKeeping needs the lock, as does startFilling.
func (c *Client) startKeeping() {
	c.isKeeping = true
	c.running.Go(c.keepSubscribed)
	if len(c.trees) > 0 {
		c.running.Go(c.keepReading)
	}
	for _, n := range c.nodes {
		c.startFilling(n)
	}
}

func (c *Client) startFilling(n *node) {
	if c.config.FillInterval >= 0 && !n.noStore {
		c.running.Go(func() { c.keepFilling(n) })
	}
}

// keepSubscribed watches the node that pushes, and replaces it when it fails.
func (c *Client) keepSubscribed() {
	var pauses backoff
	for c.life.Err() == nil {
		c.mu.Lock()
		pusher := c.pusher
		c.mu.Unlock()
		if pusher.conn != nil {
			began := time.Now()
			if !c.giveUp(pusher, c.watch(pusher.conn)) {
				continue
			}
			// A node that accepts and then drops us is not redialled in a tight loop.
			if time.Since(began) > longestPause {
				pauses = backoff{}
			}
		}
		select {
		case <-time.After(pauses.next(longestPause)):
		case <-c.life.Done():
			return
		}
		if err := c.resubscribe(); err != nil && c.life.Err() == nil {
			c.log.Debug("no node would take the subscriptions", "error", err)
		}
	}
}

// watch returns why a connection no longer brings pushes, or nil when it is no
// longer the one to watch.
func (c *Client) watch(conn *Conn) error {
	ticker := time.NewTicker(cmp.Or(c.config.PingInterval, defaultPingInterval))
	defer ticker.Stop()
	for {
		select {
		case <-c.life.Done():
			return nil
		case <-c.moved:
			return nil
		case <-conn.Done():
			return conn.Err()
		case <-ticker.C:
			if err := c.check(conn); err != nil {
				return err
			}
		}
	}
}

func (c *Client) check(conn *Conn) error {
	ctx, cancel := withTimeout(c.life, pingTimeout)
	defer cancel()
	before := conn.session.traffic()
	err := conn.Ping(ctx)
	switch {
	case err == nil || hasCode(err, messages.Code_CODE_TOO_MANY_REQUESTS):
		return nil
	case errors.Is(err, context.DeadlineExceeded) && conn.session.traffic()-before >= limit.Step:
		return nil // the link is slow, and the ping is behind what is moving on it
	case hasCode(err, messages.Code_CODE_NOT_FOUND):
		c.mu.Lock()
		defer c.mu.Unlock()
		if len(c.wanted) == 0 {
			return nil
		}
	case c.life.Err() == nil:
		conn.drop(err)
	}
	return err
}

// giveUp notes that the pusher has failed, unless it was replaced meanwhile.
func (c *Client) giveUp(pusher link, cause error) bool {
	c.mu.Lock()
	failed := cause != nil && c.pusher == pusher
	if failed {
		c.pusher = link{node: pusher.node}
		c.preferred = c.nodes[(slices.Index(c.nodes, pusher.node)+1)%len(c.nodes)]
	}
	c.mu.Unlock()
	if failed {
		c.log.Warn("lost the subscription", "node", pusher.node.address().hostPort(), "error", cause)
	}
	return failed
}

func (c *Client) resubscribe() error {
	if err := c.changing.take(c.life); err != nil {
		return err
	}
	defer c.changing.release()
	c.mu.Lock()
	done := c.pusher.conn != nil
	c.mu.Unlock()
	if done {
		return nil
	}
	return c.atAnyNode(c.life, func(at link) error { return c.moveTo(c.life, at) })
}

// moveTo subscribes to all that is wanted over a link, and leaves the node that
// pushed before. The caller holds c.changing.
func (c *Client) moveTo(ctx context.Context, at link) error {
	c.mu.Lock()
	criteria := c.wanted.criteria(messages.MaxContentTopics)
	c.mu.Unlock()
	if err := at.conn.subscribeTo(ctx, criteria); err != nil {
		return err
	}
	c.mu.Lock()
	if err := context.Cause(at.node.life); err != nil { // the pusher is always one of c.nodes
		c.mu.Unlock()
		return err
	}
	previous := c.pusher.node
	c.pusher = at
	c.mu.Unlock()
	c.moved.raise()
	c.log.Info("subscribed", "node", at.node.address().hostPort())
	if previous == nil {
		return nil
	}
	switch {
	case previous == at.node:
	case previous.spare != nil:
		c.retire(previous)
	default:
		c.disconnect(previous)
	}
	for _, n := range c.allNodes() {
		n.fillNow.raise()
	}
	return nil
}
