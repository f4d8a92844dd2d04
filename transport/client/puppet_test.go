package client_test

import (
	"bytes"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/client"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

// puppet is a node whose every push, write and fault the test decides.
type puppet struct {
	standIn
	subscribes journal[peer.ID]
	queries    journal[*messages.Query]
	pingStatus atomic.Uint32 // zero for no answer
	storeDown  atomic.Bool

	mu     sync.Mutex
	stored []*messages.Entry
}

func newPuppet(t *testing.T, store protocol.ID) *puppet {
	p := &puppet{standIn: newStandIn(t)}
	p.pingStatus.Store(200)
	p.SetStreamHandler(wire.FilterSubscribeID, func(stream network.Stream) {
		var request wire.FilterRequest
		_ = wire.ReadMessage(stream, wire.MaxRequestFrame, &request)
		status := uint32(200)
		switch request.GetType() {
		case wire.FilterRequest_SUBSCRIBE:
			p.subscribes.add(stream.Conn().RemotePeer())
		case wire.FilterRequest_PING:
			status = p.pingStatus.Load()
		}
		if status != 0 {
			_ = wire.WriteMessage(stream, &wire.FilterResponse{StatusCode: &status})
			_ = stream.Close()
		}
	})
	p.serveQueries(store, func(query *messages.Query) (*messages.Page, error) {
		p.mu.Lock()
		defer p.mu.Unlock()
		if p.storeDown.Load() {
			return nil, messages.Failf(messages.Code_CODE_UNAVAILABLE, "the store is down")
		}
		p.queries.add(query)
		if len(query.ContentTopics) > 10 {
			return nil, messages.Failf(messages.Code_CODE_BAD_REQUEST, "too many content topics")
		}
		return pageOf(p.stored, query), nil
	})
	return p
}

func (p *puppet) store(entries ...*messages.Entry) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.stored = append(p.stored, entries...)
	slices.SortFunc(p.stored, func(a, b *messages.Entry) int { return int(a.Time() - b.Time()) })
}

// push returns once the client has dealt with the entries.
func (p *puppet) push(t *testing.T, entries ...*messages.Entry) {
	t.Helper()
	stream := p.streamToClient(t, wire.FilterPushID)
	for _, entry := range entries {
		must(t, wire.WriteMessage(stream, &wire.FilterPush{Message: entry.Message, PubsubTopic: &entry.PubsubTopic}))
	}
	must(t, stream.CloseWrite())
	_, _ = stream.Read(make([]byte, 1))
}

// awaitSearch returns when a whole search has run that began after the call.
func (p *puppet) awaitSearch(t *testing.T) {
	t.Helper()
	began := time.Now().UnixNano()
	eventually(t, "a search", func() bool {
		ends := map[int64]bool{}
		for _, query := range p.queries.all() {
			if query.End > began {
				ends[query.End] = true
			}
		}
		return len(ends) > 1
	})
}

func fresh(payload string) *messages.Entry { return sentAt(time.Now(), chat, payload) }

func sentAt(at time.Time, contentTopic, payload string) *messages.Entry {
	return messages.NewEntry(shard, &messages.WakuMessage{ContentTopic: contentTopic, Payload: []byte(payload), Timestamp: at.UnixNano()}, 0)
}

// follower is a Client with all that it has delivered and logged.
type follower struct {
	*client.Client
	got  journal[*messages.Entry]
	logs journal[string]
}

func (f *follower) Write(line []byte) (int, error) {
	f.logs.add(string(bytes.TrimSpace(line)))
	return len(line), nil
}

func newFollower(t testing.TB, config client.Config, nodes ...string) *follower {
	t.Helper()
	f := new(follower)
	config.OnMessage, config.Logger = f.got.add, slog.New(slog.NewTextHandler(f, nil))
	var err error
	f.Client, err = client.New(nodes, config)
	must(t, err)
	t.Cleanup(func() { _ = f.Close() })
	return f
}

func (f *follower) want(t testing.TB, want ...string) {
	t.Helper()
	if got := payloads(f.got.await(t, len(want))); !slices.Equal(got, want) {
		t.Fatalf("got %v, want %v", got, want)
	}
}

func (f *follower) awaitLog(t testing.TB, text string) {
	t.Helper()
	eventually(t, "the log line "+text, func() bool { return strings.Contains(strings.Join(f.logs.all(), "\n"), text) })
}
