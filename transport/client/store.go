package client

import (
	"context"
	"errors"
	"fmt"

	"github.com/libp2p/go-libp2p/core/protocol"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

// Store names a dialect of the store protocol.
type Store string

// The store dialects. Only StoreV3 knows hashes, and beta2 has no time range.
const (
	StoreV3    Store = "v3"
	StoreBeta4 Store = "beta4"
	StoreBeta3 Store = "beta3"
	// StoreBeta2 is the layout of April 2021.
	StoreBeta2 Store = "beta2"
	// StoreBeta2Old is the layout of November 2020, which has no pubsub topics.
	StoreBeta2Old Store = "beta2-old"
)

// ErrFalseHash means that a node sent most of its messages under hashes that are not their
// own, or one that was not asked for. A few such rows are only skipped.
var ErrFalseHash = errors.New("the node sent a message under a false hash")

// dialects returns those to try, in order, and none if s is unknown.
func (s Store) dialects() []wire.StoreDialect {
	switch s {
	case "":
		return []wire.StoreDialect{wire.StoreV3, wire.StoreBeta4, wire.StoreBeta3, wire.StoreBeta2April}
	case StoreV3:
		return []wire.StoreDialect{wire.StoreV3}
	case StoreBeta4:
		return []wire.StoreDialect{wire.StoreBeta4}
	case StoreBeta3:
		return []wire.StoreDialect{wire.StoreBeta3}
	case StoreBeta2:
		return []wire.StoreDialect{wire.StoreBeta2April}
	case StoreBeta2Old:
		return []wire.StoreDialect{wire.StoreBeta2November}
	}
	return nil
}

func (s Store) check() error {
	if s.dialects() == nil {
		return fmt.Errorf("store dialect %q is unknown: use %s, %s, %s, %s or %s", s, StoreV3, StoreBeta4, StoreBeta3, StoreBeta2, StoreBeta2Old)
	}
	return nil
}

// Page asks for one page of history. Each dialect has its own order, so the
// query's is ignored. Before v3, the Hash of the page's Next is an opaque value,
// and entries have a pubsub topic and a hash only if the query names the topic.
//
// A row whose hash is false, or whose topic is not UTF-8, is in the page's Skipped. If most
// of the page has false hashes, the error is ErrFalseHash: Pages gets past such a page.
func (c *Conn) Page(ctx context.Context, query *messages.Query) (*messages.Page, error) {
	page, err := c.pageAsSent(ctx, query)
	if err != nil {
		return nil, err
	}
	c.sift(page)
	var node honesty
	node.add(page)
	if err := node.verdict(1); err != nil {
		return nil, err
	}
	return page, nil
}

func (c *Conn) pageAsSent(ctx context.Context, query *messages.Query) (*messages.Page, error) {
	call := wire.StoreCall{ID: *newRequestID(), Query: copyOf(query), Cursor: query.GetCursor().GetHash()}
	if len(call.Cursor) > 0 {
		call.Query.Cursor = nil
	}
	dialects := c.config.Store.dialects()
	if query.GetHashesOnly() || len(query.GetHashes()) > 0 {
		dialects = dialects[:1]
	}
	for _, call.Dialect = range dialects {
		if page, err := c.askStore(ctx, call); len(dialects) == 1 || !errors.Is(err, errors.ErrUnsupported) {
			return page, err
		}
	}
	return nil, unsupportedError("any store protocol: it keeps no history")
}

func (c *Conn) askStore(ctx context.Context, call wire.StoreCall) (*messages.Page, error) {
	request, err := call.Encode()
	if err != nil {
		return nil, err
	}
	reply, err := c.exchange(ctx, protocol.ID(call.Dialect.ProtocolID()), request, wire.MaxPageFrame)
	if err != nil {
		return nil, err
	}
	entries, next, err := call.Decode(reply)
	if err != nil {
		return nil, err
	}
	page := &messages.Page{Entries: entries}
	if next != nil {
		page.Next = &messages.Cursor{Hash: next}
	}
	return page, nil
}

// copyOf returns a query that is safe to change, and empty for nil.
func copyOf(query *messages.Query) *messages.Query {
	copied := new(messages.Query)
	proto.Merge(copied, query)
	return copied
}
