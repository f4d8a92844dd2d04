package client

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"slices"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/enrtree"
)

// History asks every node, since one's view may have holes, and merges their
// answers without repeats: oldest first if the query walks forward, and
// otherwise newest first. A node that fails yields one error that names it; go
// on ranging to hear the others out. The query may have any number of content
// topics, but no cursor, and must ask for whole messages.
func (c *Client) History(ctx context.Context, query *messages.Query) iter.Seq2[*messages.Entry, error] {
	return func(yield func(*messages.Entry, error) bool) {
		parts, err := splitQuery(query)
		if err != nil {
			yield(nil, err)
			return
		}
		nodes, failures := c.archives(ctx)
		for _, err := range failures {
			if !yield(nil, err) {
				return
			}
		}
		var sources []iter.Seq2[*messages.Entry, error]
		for _, n := range nodes {
			sources = append(sources, c.historyOf(ctx, n, parts))
		}
		Merge(query.GetForward(), sources...)(yield)
	}
}

// archives returns the nodes to ask for history, with a spare if no other answers.
func (c *Client) archives(ctx context.Context) (nodes []*node, failures []error) {
	failures = c.readTrees(ctx, enrtree.DefaultInterval, false)
	none := errors.New("no node that keeps history has been found")
	if c.config.PeerExchange || len(c.config.DNSDiscovery) > 0 {
		none = errors.Join(none, c.atAnyNode(ctx, func(at link) error {
			if at.node.noStore {
				return errors.New("it keeps no history")
			}
			return nil
		}))
	}
	if nodes = slices.DeleteFunc(c.allNodes(), func(n *node) bool { return n.noStore }); len(nodes)+len(failures) == 0 {
		return nil, []error{none}
	}
	return nodes, failures
}

// splitQuery returns queries that every node accepts, and that cover this one.
func splitQuery(query *messages.Query) ([]*messages.Query, error) {
	if query.GetCursor() != nil || query.GetHashesOnly() {
		return nil, errors.New("merged history takes no cursor and needs whole messages: ask one node, with a Conn")
	}
	rest := copyOf(query)
	topics := slices.Compact(slices.Sorted(slices.Values(rest.ContentTopics)))
	rest.ContentTopics = nil
	if err := cmp.Or(rest.Validate(), checkTopics("", topics)); err != nil {
		return nil, err
	}
	if len(topics) == 0 {
		return []*messages.Query{rest}, nil
	}
	var parts []*messages.Query
	for chunk := range slices.Chunk(topics, maxQueryTopics) {
		part := copyOf(rest)
		part.ContentTopics = chunk
		parts = append(parts, part)
	}
	return parts, nil
}

func (c *Client) historyOf(ctx context.Context, n *node, parts []*messages.Query) iter.Seq2[*messages.Entry, error] {
	return func(yield func(*messages.Entry, error) bool) {
		err := c.atNode(ctx, n, func(at link) error {
			var sources []iter.Seq2[*messages.Entry, error]
			for _, part := range parts {
				sources = append(sources, at.conn.History(ctx, part))
			}
			for entry, err := range interleave(sources, parts[0].Forward) {
				if err != nil || !yield(entry, nil) {
					return err
				}
			}
			return nil
		})
		if err != nil {
			yield(nil, err)
		}
	}
}
