package client

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/wakurouter/wakurouter/transport/internal/enr"
	"github.com/wakurouter/wakurouter/transport/internal/enrtree"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

const (
	// treeRest is the least time between two reads of a tree, and treeRetry the most after a failure.
	treeRest, treeRetry = 2 * time.Second, 30 * time.Second
	// A node is asked for others at once, and then after firstAsk, doubling up to lastAsk.
	firstAsk, lastAsk = 2 * time.Second, 5 * time.Minute
)

// source is one of a Client's trees. All but named is guarded by the Client's turn for reading.
type source struct {
	*tree
	// named marks one that was given as a node. The others have only spares.
	named  bool
	readAt time.Time
	err    error
}

// readTrees reads those that were last read longer ago than rest, and returns the trouble with each named one
// and, if all is set, with the others.
func (c *Client) readTrees(ctx context.Context, rest time.Duration, all bool) (failures []error) {
	if len(c.trees) == 0 {
		return nil
	}
	ctx, cancel := whileAlive(ctx, c.life)
	defer cancel()
	if err := c.reading.take(ctx); err != nil {
		return []error{err}
	}
	defer c.reading.release()
	for _, s := range c.trees {
		if !all && !s.named {
			continue
		}
		if age := time.Since(s.readAt); age >= rest || s.err != nil && age >= treeRetry {
			c.readTree(ctx, s)
		}
		if ctx.Err() != nil {
			return []error{context.Cause(ctx)}
		}
		if s.err != nil {
			failures = append(failures, s.err)
		}
	}
	return failures
}

func (c *Client) readTree(ctx context.Context, s *source) {
	nodes, err := s.read(ctx, c.config)
	if ctx.Err() != nil {
		return
	}
	if err != nil && s.err == nil {
		c.log.Warn("cannot read all of a DNS tree", "error", err)
	}
	if s.readAt, s.err = time.Now(), err; s.named {
		c.relist(s, nodes[:min(len(nodes), maxPerSource)])
		return
	}
	rand.Shuffle(len(nodes), func(i, j int) { nodes[i], nodes[j] = nodes[j], nodes[i] })
	c.keepSpares(s.url.String(), nodes)
}

// relist makes the nodes of a named tree the Client's own, in place of those that it had before.
func (c *Client) relist(s *source, listed []found) {
	for _, n := range c.allNodes() {
		if n.listedBy == s && !slices.ContainsFunc(listed, func(f found) bool { return slices.Equal(f.addresses, n.addresses) }) {
			c.retire(n)
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, f := range listed {
		if !c.knows(f) {
			c.enlist(&node{addresses: f.addresses, listedBy: s, noStore: !f.Capabilities().Has(enr.Store)})
		}
	}
}

// keepReading learns of nodes before they are needed, since DNS may fail when a node does.
func (c *Client) keepReading() {
	for {
		c.readTrees(c.life, enrtree.DefaultInterval, true)
		select {
		case <-time.After(treeRetry):
		case <-c.life.Done():
			return
		}
	}
}

// keepAsking has a node name others, while it still can.
func (c *Client) keepAsking(conn *Conn) {
	for wait := firstAsk; ; wait = min(2*wait, lastAsk) {
		records, err := conn.askForPeers(conn.life)
		if errors.Is(err, errors.ErrUnsupported) {
			return
		}
		if err != nil && conn.Err() == nil {
			c.log.Debug("peer exchange failed", "node", conn.to.hostPort(), "error", err)
		}
		c.keepSpares(string(conn.to.node), usable(records, conn.session.reach.PassingOn))
		select {
		case <-time.After(wait):
		case <-conn.Done():
			return
		}
	}
}

func (c *Conn) askForPeers(ctx context.Context) (records []*enr.Record, err error) {
	var answer wire.PeerExchangeRPC
	if err := c.call(ctx, wire.PeerExchangeID, wire.AskForPeers(wire.MaxExchangedPeers), &answer); err != nil {
		return nil, err
	}
	raws, err := answer.Records(wire.MaxExchangedPeers)
	var refusals []error
	for _, raw := range raws {
		if record, refusal := enr.Decode(raw); refusal == nil {
			records = append(records, record)
		} else {
			refusals = append(refusals, refusal)
		}
	}
	if len(refusals) > 0 {
		c.config.logger().Warn("refused records from peer exchange", "node", c.to.hostPort(), "count", len(refusals), "first", refusals[0])
	}
	return records, err
}

// whileAlive returns a context that also ends with life, and for the same cause.
func whileAlive(ctx, life context.Context) (context.Context, func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	stop := context.AfterFunc(life, func() { cancel(context.Cause(life)) })
	return ctx, func() {
		stop()
		cancel(nil)
	}
}
