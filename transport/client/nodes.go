package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/wakurouter/wakurouter/messages"
)

// node is one of a Client's nodes.
type node struct {
	address address
	dialing turn
	fillNow signal

	// The rest is guarded by the Client's mutex.
	conn *Conn
	// key outlasts a connection, so that the pushes that waited are not lost.
	key crypto.PrivKey
	// filledTo is the time up to which its history has been searched.
	filledTo int64
}

// link is one connection to a node.
type link struct {
	node *node
	conn *Conn
}

// atAnyNode makes a request of each node in turn, from the preferred one on,
// until one serves it or finds fault with the request itself.
func (c *Client) atAnyNode(ctx context.Context, request func(link) error) error {
	c.mu.Lock()
	first := c.preferred
	c.mu.Unlock()
	var failures []error
	for i := range c.nodes {
		index := (first + i) % len(c.nodes)
		err := c.atNode(ctx, c.nodes[index], request)
		if err == nil {
			c.mu.Lock()
			c.preferred = index
			c.mu.Unlock()
			return nil
		}
		if ctx.Err() != nil || errors.Is(err, ErrClosed) || blamesRequest(err) {
			return err
		}
		failures = append(failures, err)
	}
	return errors.Join(failures...)
}

// atNode makes a request of one node, and drops a connection that seems dead.
func (c *Client) atNode(ctx context.Context, n *node, request func(link) error) error {
	conn, err := c.connect(ctx, n)
	if err != nil {
		return err
	}
	if err = request(link{n, conn}); err == nil {
		return nil
	}
	c.mu.Lock()
	pinged := c.pusher.conn == conn // a slow query is no reason to give up the pushes
	c.mu.Unlock()
	if errors.Is(err, context.DeadlineExceeded) && ctx.Err() == nil && !pinged {
		conn.drop(err)
	}
	return fmt.Errorf("%s: %w", n.address.hostPort(), err)
}

func blamesRequest(err error) bool {
	return hasCode(err, messages.Code_CODE_BAD_REQUEST) || hasCode(err, messages.Code_CODE_TOO_LARGE) ||
		hasCode(err, messages.Code_CODE_INVALID_MESSAGE)
}

// connect returns the live connection to a node, dialling if there is none.
func (c *Client) connect(ctx context.Context, n *node) (*Conn, error) {
	if err := context.Cause(c.life); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(c.life, func() { cancel(ErrClosed) })()
	if err := n.dialing.take(ctx); err != nil {
		return nil, err
	}
	defer n.dialing.release()

	c.mu.Lock()
	conn, key := n.conn, n.key
	c.mu.Unlock()
	if conn != nil && conn.Err() == nil {
		return conn, nil
	}
	config := c.config
	config.OnMessage = func(entry *messages.Entry) { c.deliver(entry, false) }
	if key != nil {
		config.Identity = key
	}
	conn, err := dial(ctx, n.address, config)
	if err != nil {
		return nil, err
	}
	if err := c.adopt(n, conn); err != nil {
		_ = conn.Close()
		return nil, err
	}
	return conn, nil
}

func (c *Client) adopt(n *node, conn *Conn) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := context.Cause(c.life); err != nil {
		return err
	}
	if c.layout == nil {
		c.layout = new(conn.layout)
	}
	conn.layout = *c.layout
	n.conn, n.key = conn, conn.config.Identity
	c.running.Go(conn.running.Wait)
	return nil
}

// disconnect also forgets the identity, under which the node may still hold
// subscriptions that it would resume.
func (c *Client) disconnect(n *node) {
	c.mu.Lock()
	conn := n.conn
	n.conn, n.key = nil, nil
	c.mu.Unlock()
	if conn != nil {
		conn.drop(cmp.Or(context.Cause(c.life), errLeft))
	}
}

var errLeft = errors.New("the client left the node")
