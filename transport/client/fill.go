package client

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"iter"
	"slices"
	"time"

	"github.com/wakurouter/wakurouter/messages"
)

const (
	defaultFillInterval = 30 * time.Second
	defaultFillOverlap  = time.Minute
	// secondLook follows the search after a failover, for the messages that had
	// been pushed by then and not yet stored.
	secondLook = 2 * time.Second
	// maxQueryTopics is what nwaku and go-waku accept in one query.
	maxQueryTopics = 10
)

// keepFilling searches one node's history for what was not pushed. Every node
// is searched, since one that failed may return with the only copy.
func (c *Client) keepFilling(n *node) {
	interval := cmp.Or(c.config.FillInterval, defaultFillInterval)
	var pauses backoff
	var failing bool
	for wait := interval; ; {
		select {
		case <-n.life.Done():
			return
		case <-n.fillNow:
			wait = min(interval, secondLook)
		case <-time.After(wait):
			wait = interval
		}
		err := c.atNode(c.life, n, c.fill)
		if err != nil && !failing && n.life.Err() == nil {
			c.log.Warn("cannot search history for missed messages", "error", err)
		}
		if failing = err != nil; !failing {
			pauses = backoff{}
		} else if !errors.Is(err, errors.ErrUnsupported) && !errors.Is(err, ErrEndlessHistory) && !errors.Is(err, ErrFalseHash) {
			wait = pauses.next(interval)
		}
	}
}

// fill delivers what a node has stored since the last search, and is new.
func (c *Client) fill(at link) error {
	queries, reached := c.planFill(at.node)
	// In one order, or the first topics would move the horizon past the others.
	var sources []iter.Seq2[*messages.Entry, error]
	for _, query := range queries {
		sources = append(sources, c.unseen(c.life, at, query))
	}
	warned := c.warnIfForgotten(at.node, reached)
	for entry, err := range interleave(sources, true) {
		if err != nil {
			c.mu.Lock()
			at.node.filledTo = min(at.node.filledTo, reached)
			c.mu.Unlock()
			return err
		}
		reached = max(reached, min(entry.GetMessage().GetTimestamp(), time.Now().UnixNano()))
		warned = warned || c.warnIfForgotten(at.node, reached)
		c.deliver(entry, true)
	}
	return nil
}

// planFill returns the queries that cover the time since a node's last search,
// which began at from, and counts that time as searched.
func (c *Client) planFill(n *node) (queries []*messages.Query, from int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Now().UnixNano()
	from, n.filledTo = n.filledTo, now
	overlap := int64(cmp.Or(c.config.FillOverlap, defaultFillOverlap))
	for _, one := range c.wanted.criteria(maxQueryTopics) {
		since := c.wanted.earliest(topicsOf([]criterion{one})...)
		if start := max(since, from-overlap, c.seen.horizon.time); start < now {
			queries = append(queries, &messages.Query{
				PubsubTopic: one.pubsubTopic, ContentTopics: one.contentTopics, Start: start, End: now, Forward: true,
			})
		}
	}
	return queries, from
}

// warnIfForgotten reports a search that the horizon has overtaken.
func (c *Client) warnIfForgotten(n *node, reached int64) bool {
	c.mu.Lock()
	horizon := c.seen.horizon.time
	c.mu.Unlock()
	if horizon > reached {
		c.log.Warn("messages may be missing: the gap reaches back further than the client remembers",
			"node", n.address().hostPort(), "from", time.Unix(0, reached), "to", time.Unix(0, horizon))
	}
	return horizon > reached
}

// unseen walks a query. Where it can, it lists hashes and fetches only the
// messages that were not delivered, which are usually none.
func (c *Client) unseen(ctx context.Context, at link, query *messages.Query) iter.Seq2[*messages.Entry, error] {
	return func(yield func(*messages.Entry, error) bool) {
		if store := c.config.Store; store != "" && store != StoreV3 {
			c.fetchAll(ctx, at, query, yield)
			return
		}
		listing := copyOf(query)
		if listing.HashesOnly = true; isLong(listing) {
			listing.End = 0 // which was now
		}
		var node honesty
		for page, err := range at.conn.Pages(ctx, listing) {
			if errors.Is(err, errors.ErrUnsupported) {
				c.fetchAll(ctx, at, query, yield)
				return
			}
			if err != nil {
				yield(nil, err)
				return
			}
			if !c.fetchUnseen(ctx, at, page.Entries, yield) {
				return
			}
			for _, entry := range page.Entries {
				node.rows++
				if row, _ := at.node.badRows.Get(string(entry.Hash)); row.GetFalseHash() {
					node.lies++
				}
			}
			if node.verdict(maxFalseRun) != nil {
				break
			}
		}
		if err := node.verdict(fewestLies); err != nil {
			yield(nil, err)
		}
	}
}

// fetchAll is for the dialects without hashes. There go-waku drops a message's
// meta, which gives it another hash than it was pushed with.
func (c *Client) fetchAll(ctx context.Context, at link, query *messages.Query, yield func(*messages.Entry, error) bool) {
	for entry, err := range at.conn.entries(ctx, query, func(row *messages.SkippedRow) { at.node.badRows.note(at.conn, row) }) {
		if err == nil && len(entry.Message.Meta) == 0 && c.hasSeen(withoutMeta(entry)) {
			continue
		}
		if !yield(entry, err) {
			return
		}
	}
}

func (c *Client) hasSeen(hash messages.Hash) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.seen.has(hash)
}

// withoutMeta identifies a message apart from its meta. It is no message's
// hash, since no topic holds a NUL.
func withoutMeta(entry *messages.Entry) messages.Hash {
	m := entry.GetMessage()
	return messages.HashOf("\x00"+entry.GetPubsubTopic(), &messages.WakuMessage{
		Payload: m.GetPayload(), ContentTopic: m.GetContentTopic(), Timestamp: m.GetTimestamp(),
	})
}

func (c *Client) fetchUnseen(ctx context.Context, at link, listed []*messages.Entry, yield func(*messages.Entry, error) bool) bool {
	var hashes [][]byte
	for _, entry := range listed {
		if !c.hasSeen(messages.Hash(entry.Hash)) && !at.node.badRows.Contains(string(entry.Hash)) {
			hashes = append(hashes, entry.Hash)
		}
	}
	for batch := range slices.Chunk(hashes, messages.MaxPageSize) {
		if !fetch(ctx, at, batch, yield) {
			return false
		}
	}
	return true
}

// fetch yields the messages with these hashes, and reports whether to go on.
func fetch(ctx context.Context, at link, hashes [][]byte, yield func(*messages.Entry, error) bool) bool {
	for page, err := range at.conn.Pages(ctx, &messages.Query{Hashes: hashes, Forward: true}) {
		if err != nil {
			yield(nil, err)
			return false
		}
		for _, row := range page.Skipped {
			at.node.badRows.note(at.conn, row)
		}
		for _, entry := range page.Entries {
			if !slices.ContainsFunc(hashes, func(hash []byte) bool { return bytes.Equal(hash, entry.Hash) }) {
				yield(nil, ErrFalseHash)
				return false
			}
			if !yield(entry, nil) {
				return false
			}
		}
		if page.Next == nil {
			break // the node is judged by all that it lists, and not by these
		}
	}
	return true
}
