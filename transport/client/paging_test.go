package client_test

import (
	"bytes"
	"cmp"
	"errors"
	"iter"
	"slices"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/client"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

func numberedEntry(i int) *messages.Entry {
	message := text(strconv.Itoa(i))
	message.Timestamp = time.Date(2026, 1, 1, 0, 0, i, 0, time.UTC).UnixNano()
	return messages.NewEntry(shard, message, message.Timestamp)
}

func numbered(count int) []*messages.Entry {
	var entries []*messages.Entry
	for i := range count {
		entries = append(entries, numberedEntry(i))
	}
	return entries
}

// serveHistory answers in one dialect only, from entries that are in order.
func (s standIn) serveHistory(id protocol.ID, entries []*messages.Entry) {
	s.serveQueries(id, func(query *messages.Query) (*messages.Page, error) { return pageOf(entries, query), nil })
}

func (s standIn) serveQueries(id protocol.ID, ask func(*messages.Query) (*messages.Page, error)) {
	s.SetStreamHandler(id, func(stream network.Stream) {
		defer stream.Close()
		request, err := wire.ReadFrame(stream, wire.MaxRequestFrame)
		if reply, err := wire.AnswerStore(string(id), request, err, ask); err == nil {
			_, _ = stream.Write(wire.Frame(reply))
		}
	})
}

func pageOf(entries []*messages.Entry, q *messages.Query) *messages.Page {
	walk := slices.DeleteFunc(slices.Clone(entries), func(e *messages.Entry) bool {
		return e.Time() < q.Start || q.End != 0 && e.Time() >= q.End ||
			len(q.ContentTopics) > 0 && !slices.Contains(q.ContentTopics, e.Message.ContentTopic) ||
			len(q.Hashes) > 0 && !slices.ContainsFunc(q.Hashes, func(hash []byte) bool { return bytes.Equal(hash, e.Hash) })
	})
	if !q.Forward {
		slices.Reverse(walk)
	}
	walk = walk[1+slices.IndexFunc(walk, func(e *messages.Entry) bool {
		digest := messages.DigestOf(e.Message)
		return bytes.Equal(e.Hash, q.Cursor.GetHash()) || bytes.Equal(digest[:], q.Cursor.GetDigest())
	}):]
	page := &messages.Page{Entries: walk[:min(len(walk), int(cmp.Or(q.Limit, messages.DefaultPageSize)))]}
	if len(page.Entries) < len(walk) {
		page.Next = &messages.Cursor{}
	}
	if !q.Forward {
		slices.Reverse(page.Entries)
	}
	return page
}

func collect(history iter.Seq2[*messages.Entry, error]) (entries []*messages.Entry, failures error) {
	for entry, err := range history {
		if failures = errors.Join(failures, err); err == nil {
			entries = append(entries, entry)
		}
	}
	return entries, failures
}

func TestHistoryFindsTheDialectThatANodeSpeaks(t *testing.T) {
	for _, id := range wire.StoreIDs() {
		node := newStandIn(t)
		node.serveHistory(protocol.ID(id), numbered(25))
		conn := dial(t, node.address(), client.Config{})
		for _, forward := range []bool{true, false} {
			entries, err := collect(conn.History(t.Context(), &messages.Query{ContentTopics: []string{chat}, Forward: forward, Limit: 7}))
			must(t, err)
			if !forward {
				slices.Reverse(entries)
			}
			if !slices.Equal(payloads(entries), payloads(numbered(25))) {
				t.Errorf("%s, forward %v: got %v", id, forward, payloads(entries))
			}
		}
	}
}

func TestHistoryWaitsOutRateLimits(t *testing.T) {
	node := newStandIn(t)
	var requests, allowEvery atomic.Int64
	node.serveQueries(wire.StoreID, func(query *messages.Query) (*messages.Page, error) {
		if requests.Add(1)%allowEvery.Load() != 0 {
			return nil, messages.Failf(messages.Code_CODE_TOO_MANY_REQUESTS, "slow down")
		}
		return pageOf(numbered(6), query), nil
	})
	conn := dial(t, node.address(), client.Config{Timeout: brief})
	allowEvery.Store(2)
	entries, err := collect(conn.History(t.Context(), &messages.Query{Forward: true, Limit: 2}))
	if err != nil || !slices.Equal(payloads(entries), payloads(numbered(6))) {
		t.Errorf("got %v, %v", payloads(entries), err)
	}
	allowEvery.Store(1000)
	_, err = collect(conn.History(t.Context(), nil))
	wantCode(t, err, messages.Code_CODE_TOO_MANY_REQUESTS)
}

func TestBrokenHistoryIsAbandoned(t *testing.T) {
	item := func(i int) *wire.StoreResponse_Item {
		entry := numberedEntry(i)
		return &wire.StoreResponse_Item{Hash: entry.Hash, Message: entry.Message, PubsubTopic: &entry.PubsubTopic}
	}
	for name, test := range map[string]struct {
		page      func(i int) (item *wire.StoreResponse_Item, cursor int)
		want      error
		mostPages int64
	}{
		"ignores the cursor":      {func(int) (*wire.StoreResponse_Item, int) { return item(1), 1 }, client.ErrEndlessHistory, 2},
		"circles":                 {func(i int) (*wire.StoreResponse_Item, int) { return item(1 + i%5), i % 5 }, client.ErrEndlessHistory, 15},
		"circles, fresh cursors":  {func(i int) (*wire.StoreResponse_Item, int) { return item(1 + i%5), i }, client.ErrEndlessHistory, 15},
		"stands, fresh cursors":   {func(i int) (*wire.StoreResponse_Item, int) { return item(1), i }, client.ErrEndlessHistory, 11},
		"stays outside the range": {func(i int) (*wire.StoreResponse_Item, int) { return item(-i), i }, client.ErrEndlessHistory, 10},
		"invents messages":        {func(i int) (*wire.StoreResponse_Item, int) { return item(i), i }, client.ErrEndlessHistory, 50},
		"gives a false hash": {func(i int) (*wire.StoreResponse_Item, int) {
			altered := item(i)
			altered.Message.Payload = []byte("altered")
			return altered, i
		}, client.ErrFalseHash, 50},
	} {
		t.Run(name, func(t *testing.T) {
			node := newStandIn(t)
			var pages atomic.Int64
			answer(node, wire.StoreID, func(request *wire.StoreRequest) proto.Message {
				item, cursor := test.page(int(pages.Add(1)))
				return &wire.StoreResponse{
					RequestId: request.RequestId, StatusCode: new(uint32(200)),
					Items: []*wire.StoreResponse_Item{item}, Cursor: numberedEntry(cursor).Hash,
				}
			})
			conn := dial(t, node.address(), client.Config{MaxPages: 50})
			_, err := collect(conn.History(t.Context(), &messages.Query{Forward: true, Start: numberedEntry(0).Time()}))
			if !errors.Is(err, test.want) || pages.Load() > test.mostPages {
				t.Errorf("got %v after %d pages, want %v within %d", err, pages.Load(), test.want, test.mostPages)
			}
		})
	}
}
