package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"

	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/enr"
)

// node is one of a Client's nodes.
type node struct {
	addresses []address
	// listedBy is the named tree that it came from, if any. noStore is what its record says.
	listedBy *source
	noStore  bool
	// spare is its record if it was taken from the spares, and else nil.
	spare *enr.Record

	life    context.Context
	end     context.CancelCauseFunc
	dialing turn
	fillNow signal
	badRows badRows

	// The rest is guarded by the Client's mutex.
	conn *Conn
	// key outlasts a connection, so that the pushes that waited are not lost.
	key crypto.PrivKey
	// filledTo is the time up to which its history has been searched.
	filledTo int64
}

// address is the one by which the node is called in errors and logs.
func (n *node) address() address { return n.addresses[0] }

// link is one connection to a node.
type link struct {
	node *node
	conn *Conn
}

// atAnyNode makes a request of each node in turn, from the preferred one on, and then of
// spares, until one serves it or finds fault with the request itself. If all fail, the trees may know of more.
func (c *Client) atAnyNode(ctx context.Context, request func(link) error) error {
	var failures []error
	tried := map[address]bool{}
	for _, readFirst := range []bool{false, true} {
		if readFirst {
			failures = append(failures, c.readTrees(ctx, treeRest, true)...)
		}
		for n := range c.untried(tried) {
			err := c.atNode(ctx, n, request)
			if err == nil {
				c.mu.Lock()
				c.preferred = n
				c.mu.Unlock()
				return nil
			}
			if n.spare != nil && ctx.Err() == nil {
				c.retire(n)
			}
			if ctx.Err() != nil || errors.Is(err, ErrClosed) || blamesRequest(err) {
				return err
			}
			failures = append(failures, err)
		}
	}
	return cmp.Or(errors.Join(failures...), errors.New("discovery has found no node that suits"))
}

// untried yields the nodes that are not in tried, and puts them there.
func (c *Client) untried(tried map[address]bool) iter.Seq[*node] {
	spares := 0
	next := func() *node {
		c.mu.Lock()
		defer c.mu.Unlock()
		first := max(slices.Index(c.nodes, c.preferred), 0)
		for i := range c.nodes {
			if n := c.nodes[(first+i)%len(c.nodes)]; !tried[n.address()] {
				return n
			}
		}
		if spares++; spares > maxSpareTries {
			return nil
		}
		return c.takeSpare(tried)
	}
	return func(yield func(*node) bool) {
		for n := next(); n != nil && yield(n); n = next() {
			tried[n.address()] = true
		}
	}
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
	return fmt.Errorf("%s: %w", n.address().hostPort(), err)
}

func blamesRequest(err error) bool {
	return hasCode(err, messages.Code_CODE_BAD_REQUEST) || hasCode(err, messages.Code_CODE_TOO_LARGE) ||
		hasCode(err, messages.Code_CODE_INVALID_MESSAGE)
}

// connect returns the live connection to a node, dialling if there is none.
func (c *Client) connect(ctx context.Context, n *node) (*Conn, error) {
	if err := context.Cause(n.life); err != nil {
		return nil, err
	}
	ctx, cancel := whileAlive(ctx, n.life)
	defer cancel()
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
	conn, err := dialAny(ctx, n.addresses, config)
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
	if err := context.Cause(n.life); err != nil {
		return err
	}
	if c.layout == nil {
		c.layout = new(conn.layout)
	}
	if theirs, ours := conn.layout.cluster.ID, c.layout.cluster.ID; n.spare != nil && theirs != ours {
		return fmt.Errorf("%s is on cluster %d, not %d", conn.to.hostPort(), theirs, ours)
	}
	conn.layout = *c.layout
	n.conn, n.key = conn, conn.config.Identity
	c.running.Go(conn.running.Wait)
	if c.config.PeerExchange {
		c.running.Go(func() { c.keepAsking(conn) })
	}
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
