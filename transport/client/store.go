package client

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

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

// ErrFalseHash means that a node sent a message under a hash that is not its own.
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
func (c *Conn) Page(ctx context.Context, query *messages.Query) (*messages.Page, error) {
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
	if call.Dialect == wire.StoreV3 && slices.ContainsFunc(entries, hasFalseHash) {
		return nil, ErrFalseHash
	}
	page := &messages.Page{Entries: entries}
	if next != nil {
		page.Next = &messages.Cursor{Hash: next}
	}
	return page, nil
}

// hasFalseHash passes what it cannot check: the first v3 nodes sent no pubsub topic.
func hasFalseHash(entry *messages.Entry) bool {
	if entry.GetMessage() == nil || entry.GetPubsubTopic() == "" {
		return false
	}
	hash := messages.HashOf(entry.GetPubsubTopic(), entry.GetMessage())
	return !bytes.Equal(hash[:], entry.GetHash())
}

// copyOf returns a query that is safe to change, and empty for nil.
func copyOf(query *messages.Query) *messages.Query {
	copied := new(messages.Query)
	proto.Merge(copied, query)
	return copied
}
