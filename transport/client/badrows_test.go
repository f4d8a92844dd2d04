package client_test

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/client"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

// Protobuf encodes only text, so a stand-in swaps these in its encoded replies.
const placeholder, notText = "/notText", "/not\xff\xfe\xfd\xfc"

func (s standIn) serveRawHistory(id protocol.ID, entries []*messages.Entry) {
	s.SetStreamHandler(id, func(stream network.Stream) {
		defer stream.Close()
		request, err := wire.ReadFrame(stream, wire.MaxRequestFrame)
		reply, _ := wire.AnswerStore(string(id), request, err, func(query *messages.Query) (*messages.Page, error) { return pageOf(entries, query), nil })
		_, _ = stream.Write(wire.Frame(bytes.ReplaceAll(reply, []byte(placeholder), []byte(notText))))
	})
}

func TestARowThatIsNotTextCostsOnlyItselfInEveryDialect(t *testing.T) {
	for _, id := range wire.StoreIDs() {
		entries := numbered(12)
		entries[4].Message.ContentTopic = notText
		entries[4].Hash = messages.NewEntry(shard, entries[4].Message, 0).Hash
		entries[4].Message.ContentTopic = placeholder
		bad := []*messages.Entry{entries[4]}
		if id == wire.StoreID { // no other sends pubsub topics
			entries[7].Hash, entries[7].PubsubTopic = messages.NewEntry(notText, entries[7].Message, 0).Hash, placeholder
			bad = append(bad, entries[7])
		}
		node := newStandIn(t)
		node.serveRawHistory(protocol.ID(id), entries)
		for _, limit := range []uint32{1, 100} {
			var log bytes.Buffer
			conn := dial(t, node.address(), client.Config{Logger: slog.New(slog.NewTextHandler(&log, nil))})
			got, err := collect(conn.History(t.Context(), &messages.Query{PubsubTopic: shard, Forward: true, Limit: limit}))
			want := slices.DeleteFunc(slices.Clone(entries), func(e *messages.Entry) bool { return slices.Contains(bad, e) })
			if err != nil || !slices.Equal(payloads(got), payloads(want)) {
				t.Errorf("%s, in pages of %d: got %v, %v", id, limit, payloads(got), err)
			}
			for _, entry := range bad {
				if strings.Count(log.String(), fmt.Sprintf("%#x", entry.Hash)) != 1 {
					t.Errorf("%s: %x is not named once in %s", id, entry.Hash, &log)
				}
			}
		}
	}
}

func TestOnlyAHistoryThatIsMostlyFalseFails(t *testing.T) {
	for falseRows, want := range map[int]error{120: nil, 180: client.ErrFalseHash} {
		entries := numbered(300)
		for _, entry := range entries[:falseRows] {
			entry.Message.Meta = []byte("not hashed")
		}
		node := newStandIn(t)
		node.serveHistory(wire.StoreID, entries)
		got, err := collect(dial(t, node.address(), client.Config{}).History(t.Context(), &messages.Query{Forward: true}))
		if !errors.Is(err, want) || !slices.Equal(payloads(got), payloads(entries[falseRows:])) {
			t.Errorf("with %d false rows: got %d, and %v", falseRows, len(got), err)
		}
	}
}

func TestHistoryGetsALongRangeFromANodeThatTakesOnlyADay(t *testing.T) {
	const day = int64(24 * time.Hour)
	entries := numbered(20)
	for i, entry := range entries {
		entry.Message.Timestamp += int64(i) * day
		entries[i] = messages.NewEntry(shard, entry.Message, 0)
	}
	node := newStandIn(t)
	node.serveQueries(wire.StoreID, func(q *messages.Query) (*messages.Page, error) {
		if q.Start != 0 && q.End-q.Start > day {
			return nil, messages.Failf(messages.Code_CODE_BAD_REQUEST, "time range exceeds 24h")
		}
		return pageOf(entries, q), nil
	})
	conn := dial(t, node.address(), client.Config{})
	for _, forward := range []bool{true, false} {
		got, err := collect(conn.History(t.Context(), &messages.Query{Start: entries[3].Time(), End: entries[14].Time(), Forward: forward, Limit: 4}))
		if !forward {
			slices.Reverse(got)
		}
		if err != nil || !slices.Equal(payloads(got), payloads(entries[3:14])) {
			t.Errorf("forward %v: got %v, %v", forward, payloads(got), err)
		}
	}
}

func TestAGapIsFilledPastABadRow(t *testing.T) {
	node := newPuppet(t, wire.StoreID)
	f := newFollower(t, client.Config{FillInterval: often}, node.address())
	must(t, f.Subscribe(t.Context(), shard, chat))
	bad := fresh("bad")
	bad.Message.Meta = []byte("not hashed")
	node.store(bad)
	f.awaitLog(t, fmt.Sprintf("%#x", bad.Hash))
	node.store(fresh("sound"))
	f.want(t, "sound")
	node.awaitSearch(t)
	fetched := slices.DeleteFunc(node.queries.all(), func(q *messages.Query) bool {
		return !slices.ContainsFunc(q.Hashes, func(hash []byte) bool { return bytes.Equal(hash, bad.Hash) })
	})
	if len(fetched) != 1 {
		t.Errorf("it was fetched %d times", len(fetched))
	}
}
