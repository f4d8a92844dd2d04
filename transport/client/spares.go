package client

import (
	"context"
	"slices"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/enr"
)

const (
	maxSpares = 128
	// maxSpareTries bounds those that one request tries before it reads the trees, and after.
	maxSpareTries = 8
)

// spare is a node that the Client was not given. It hears nothing of the Client
// until all the others have failed.
type spare struct {
	found
	// source is the tree or the node that told of it.
	source string
}

// keepSpares puts what a source says in place of what it said before, so that none crowds out
// another. A record never replaces a later one.
func (c *Client) keepSpares(source string, nodes []found) {
	c.mu.Lock()
	defer c.mu.Unlock()
	var fresh []spare
	for _, f := range nodes {
		isStale := slices.ContainsFunc(c.spares, func(s spare) bool { return s.ID() == f.ID() && s.Seq() > f.Seq() })
		if len(fresh) < maxPerSource && !isStale && c.suits(f.Record) {
			fresh = append(fresh, spare{f, source})
		}
	}
	if len(fresh) == 0 {
		return
	}
	others := slices.DeleteFunc(c.spares, func(old spare) bool {
		return old.source == source || slices.ContainsFunc(fresh, func(s spare) bool { return s.ID() == old.ID() })
	})
	c.spares = slices.Concat(fresh, others[:min(len(others), maxSpares-len(fresh))])
}

// takeSpare makes a node of the first that suits, which goes to the back. Like the next three, it needs the lock.
func (c *Client) takeSpare(tried map[address]bool) *node {
	for i, s := range c.spares {
		if !tried[s.addresses[0]] && !c.knows(s.found) && c.suits(s.Record) {
			c.spares = append(slices.Delete(c.spares, i, i+1), s)
			return c.enlist(&node{addresses: s.addresses, spare: s.Record, noStore: !s.Capabilities().Has(enr.Store)})
		}
	}
	return nil
}

func (c *Client) knows(f found) bool {
	return slices.ContainsFunc(c.nodes, func(n *node) bool { return n.address().node == f.ID() })
}

// suits is false of a node whose record shows that it lacks the cluster, or a shard that is wanted.
// nwaku would take the subscription, and push nothing.
func (c *Client) suits(record *enr.Record) bool {
	cluster, names := record.Cluster()
	if !names || c.layout == nil {
		return true
	}
	wanted := messages.Cluster{ID: cluster}
	for t := range c.wanted {
		wanted.PubsubTopics = append(wanted.PubsubTopics, t.pubsub)
	}
	served := record.Shards()
	lacks := func(shard uint32) bool { return !slices.Contains(served, uint16(shard)) }
	return cluster == c.layout.cluster.ID && (len(c.wanted) == 0 || !slices.ContainsFunc(wanted.Shards(), lacks))
}

// enlist adds a node. Its history is searched from where that of the pusher has been.
func (c *Client) enlist(n *node) *node {
	n.dialing, n.fillNow, n.badRows = make(turn, 1), make(signal, 1), newBadRows()
	n.life, n.end = context.WithCancelCause(c.life)
	c.nodes = append(c.nodes, n)
	if c.pusher.node != nil {
		n.filledTo = c.pusher.node.filledTo
	}
	if c.isKeeping && c.life.Err() == nil {
		c.startFilling(n)
	}
	return n
}

// retire forgets a node, unless it pushes.
func (c *Client) retire(n *node) {
	c.mu.Lock()
	pushes := c.pusher.node == n && c.pusher.conn != nil
	if !pushes {
		c.nodes = slices.DeleteFunc(c.nodes, func(other *node) bool { return other == n })
		n.end(errLeft)
	}
	c.mu.Unlock()
	if !pushes {
		c.disconnect(n)
	}
}

func (c *Client) allNodes() []*node {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.nodes)
}
