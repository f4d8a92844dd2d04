package client

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"iter"
	"slices"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/wakurouter/wakurouter/messages"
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
		var sources []iter.Seq2[*messages.Entry, error]
		for _, n := range c.nodes {
			sources = append(sources, c.historyOf(ctx, n, parts))
		}
		recent, err := newRecent(cmp.Or(c.config.Remember, defaultRemember))
		if err != nil {
			yield(nil, err)
			return
		}
		for entry, err := range merge(sources, query.GetForward()) {
			if (err != nil || len(sources) == 1 || recent.add(entry)) && !yield(entry, err) {
				return
			}
		}
	}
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
			for entry, err := range merge(sources, parts[0].Forward) {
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

// merge interleaves sources that are each in order. An error ends its source only.
func merge(sources []iter.Seq2[*messages.Entry, error], forward bool) iter.Seq2[*messages.Entry, error] {
	type head struct {
		entry *messages.Entry
		pull  func() (*messages.Entry, error, bool)
	}
	return func(yield func(*messages.Entry, error) bool) {
		var heads []*head
		for _, source := range sources {
			pull, stop := iter.Pull2(source)
			defer stop()
			heads = append(heads, &head{pull: pull})
		}
		for {
			for _, h := range heads {
				if h.entry != nil {
					continue
				}
				entry, err, _ := h.pull()
				if h.entry = entry; err != nil && !yield(nil, err) {
					return
				}
			}
			if heads = slices.DeleteFunc(heads, func(h *head) bool { return h.entry == nil }); len(heads) == 0 {
				return
			}
			next := slices.MinFunc(heads, func(a, b *head) int { return compareEntries(a.entry, b.entry, forward) })
			if !yield(next.entry, nil) {
				return
			}
			next.entry = nil
		}
	}
}

// compareEntries puts a message without a timestamp first either way. Only its
// node knows its time, and that puts it right after the one before it.
func compareEntries(a, b *messages.Entry, forward bool) int {
	timeA, timeB := a.GetMessage().GetTimestamp(), b.GetMessage().GetTimestamp()
	order := cmp.Or(cmp.Compare(timeA, timeB), bytes.Compare(a.GetHash(), b.GetHash()))
	if forward || timeA == 0 || timeB == 0 {
		return order
	}
	return -order
}

// recent knows a message again whichever dialect brought it. The older ones
// omit the pubsub topic, so a message without one equals any copy with one.
type recent struct {
	pubsubTopics *simplelru.LRU[messages.Hash, []string]
}

func newRecent(size int) (recent, error) {
	cache, err := simplelru.NewLRU[messages.Hash, []string](size, nil)
	return recent{cache}, err
}

// add reports whether the entry is new.
func (r recent) add(entry *messages.Entry) bool {
	key, topic := messages.HashOf("", entry.GetMessage()), entry.GetPubsubTopic()
	topics, known := r.pubsubTopics.Get(key)
	switch {
	case known && (topic == "" || slices.Contains(topics, topic)):
		return false
	case known && topics[0] == "":
		topics[0] = topic
		return false
	}
	r.pubsubTopics.Add(key, append(topics, topic))
	return true
}
