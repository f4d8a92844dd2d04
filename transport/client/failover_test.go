package client_test

import (
	"bytes"
	"fmt"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"google.golang.org/protobuf/proto"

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

const often = 10 * time.Millisecond

func TestFailoverFillsTheGapAtOnce(t *testing.T) {
	a, b := newPuppet(t, wire.StoreID), newPuppet(t, wire.StoreID)
	f := newFollower(t, client.Config{FillInterval: time.Hour}, a.address(), b.address())
	b.store(fresh("before the subscription"))
	must(t, f.Subscribe(t.Context(), shard, chat))
	pushed, missed := fresh("pushed"), fresh("missed")
	b.store(pushed, missed, sentAt(time.Now(), "/app/1/other/proto", "another topic"))
	a.push(t, pushed)
	must(t, a.Close())

	f.want(t, "pushed", "missed")
	b.push(t, missed, pushed, fresh("after"))
	f.want(t, "pushed", "missed", "after")
	if a.subscribes.all()[0] == b.subscribes.all()[0] {
		t.Error("both nodes saw the same identity")
	}
	for _, query := range b.queries.all() {
		if !query.HashesOnly && (len(query.Hashes) != 1 || !bytes.Equal(query.Hashes[0], missed.Hash)) {
			t.Errorf("it fetched more than it had missed: %v", query)
		}
	}
}

func TestPingsFindWhatTheConnectionHides(t *testing.T) {
	for name, status := range map[string]uint32{"silence": 0, "a forgotten subscription": 404, "an error": 500} {
		t.Run(name, func(t *testing.T) {
			a, b := newPuppet(t, wire.StoreID), newPuppet(t, wire.StoreID)
			f := newFollower(t, client.Config{PingInterval: often, Timeout: 2 * time.Second}, a.address(), b.address())
			must(t, f.Subscribe(t.Context(), shard, chat))
			a.pingStatus.Store(status)
			b.subscribes.await(t, 1)
			b.push(t, fresh("from the second"))
			f.want(t, "from the second")
		})
	}
}

func TestALoneNodeIsRedialledUnderTheSameIdentity(t *testing.T) {
	a := newPuppet(t, wire.StoreID)
	f := newFollower(t, client.Config{}, a.address())
	must(t, f.Subscribe(t.Context(), shard, chat))
	first := a.subscribes.all()[0]
	must(t, a.Network().ClosePeer(first))
	if second := a.subscribes.await(t, 2)[1]; second != first {
		t.Error("the pushes that waited for the first identity are lost to the second")
	}
}

func TestEveryNodeIsSearchedPeriodically(t *testing.T) {
	for _, dialect := range []protocol.ID{wire.StoreID, wire.StoreBeta4ID} {
		a, b := newPuppet(t, dialect), newPuppet(t, dialect)
		f := newFollower(t, client.Config{FillInterval: often}, a.address(), b.address())
		must(t, f.Subscribe(t.Context(), shard, chat))
		late, both := fresh("stored late"), fresh("on both")
		a.store(both)
		b.store(both)
		f.want(t, "on both")
		b.awaitSearch(t)
		b.store(late)
		a.awaitSearch(t)
		b.awaitSearch(t)
		f.want(t, "on both", "stored late")
	}
}

func TestANodeThatReturnsWithTheOnlyCopy(t *testing.T) {
	a, b := newPuppet(t, wire.StoreID), newPuppet(t, wire.StoreID)
	b.storeDown.Store(true)
	f := newFollower(t, client.Config{FillInterval: often, FillOverlap: time.Nanosecond}, a.address(), b.address())
	must(t, f.Subscribe(t.Context(), shard, chat))
	b.store(fresh("the only copy"))
	f.awaitLog(t, "the store is down")
	a.awaitSearch(t)
	a.awaitSearch(t)
	b.storeDown.Store(false)
	f.want(t, "the only copy")
}

func TestAGapLargerThanMemoryArrivesOnceAndInOrder(t *testing.T) {
	a := newPuppet(t, wire.StoreID)
	began := time.Now().Add(-time.Second)
	var topics, want []string
	for i := range 25 {
		topics = append(topics, fmt.Sprintf("/app/1/%d/proto", i))
	}
	for i := range 500 {
		want = append(want, strconv.Itoa(i))
		a.store(sentAt(began.Add(time.Duration(i)), topics[i%len(topics)], want[i]))
	}
	f := newFollower(t, client.Config{FillInterval: often, Remember: 20}, a.address())
	must(t, f.SubscribeSince(t.Context(), began, shard, topics...))
	a.awaitSearch(t)
	a.awaitSearch(t)
	f.want(t, want...)
	if logs := strings.Join(f.logs.all(), "\n"); strings.Contains(logs, "WARN") {
		t.Errorf("nothing was missed, yet: %s", logs)
	}
}

func TestAGapBehindMemoryIsReportedAndNotRepeated(t *testing.T) {
	a := newPuppet(t, wire.StoreID)
	a.storeDown.Store(true)
	f := newFollower(t, client.Config{FillInterval: often, Remember: 2}, a.address())
	must(t, f.Subscribe(t.Context(), shard, chat))
	entries := []*messages.Entry{fresh("1"), fresh("2"), fresh("3"), fresh("4")}
	a.store(entries...)
	a.push(t, entries...)
	a.storeDown.Store(false)
	f.awaitLog(t, "messages may be missing")
	a.awaitSearch(t)
	f.want(t, "1", "2", "3", "4")
}

func TestMessagesFromTheFutureDoNotStopGapFilling(t *testing.T) {
	a := newPuppet(t, wire.StoreID)
	f := newFollower(t, client.Config{FillInterval: often, Remember: 2}, a.address())
	must(t, f.Subscribe(t.Context(), shard, chat))
	future := time.Now().Add(24 * time.Hour)
	a.push(t, sentAt(future, chat, "1"), sentAt(future, chat, "2"), sentAt(future, chat, "3"))
	a.store(fresh("missed"))
	f.want(t, "1", "2", "3", "missed")
}

func TestOnlyWhatIsWantedIsDelivered(t *testing.T) {
	a := newPuppet(t, wire.StoreID)
	f := newFollower(t, client.Config{}, a.address())
	must(t, f.Subscribe(t.Context(), shard, chat, "news"))
	must(t, f.Unsubscribe(t.Context(), shard, "news"))
	a.push(t, sentAt(time.Now(), "news", "no longer"), sentAt(time.Now(), "spam", "never"), fresh("wanted"))
	f.want(t, "wanted")
}

func TestPublishTriesEachNodeWithTheSameMessage(t *testing.T) {
	var tries journal[*messages.WakuMessage]
	refusing := func(statuses ...uint32) string {
		node := newStandIn(t)
		var asked atomic.Int64
		answer(node, wire.LightpushID, func(request *wire.LightpushRequest) proto.Message {
			tries.add(request.Message)
			return &wire.LightpushResponse{StatusCode: &statuses[min(int(asked.Add(1)), len(statuses))-1]}
		})
		return node.address()
	}
	gone := newStandIn(t)
	goneAddress := gone.address()
	must(t, gone.Close())

	f := newFollower(t, client.Config{}, goneAddress, refusing(503), refusing(429, 200, 420, 503))
	entry, err := f.Publish(t.Context(), shard, text("hi"))
	must(t, err)
	if all := tries.all(); len(all) != 3 || slices.ContainsFunc(all, func(m *messages.WakuMessage) bool { return !proto.Equal(m, entry.Message) }) {
		t.Errorf("sent %v, want %v three times", all, entry.Message)
	}
	_, err = f.Publish(t.Context(), shard, text("invalid"))
	if wantCode(t, err, messages.Code_CODE_INVALID_MESSAGE); len(tries.all()) != 4 {
		t.Error("a message at fault went on to another node")
	}
	_, err = f.Publish(t.Context(), shard, text("hi"))
	wantError(t, err, "connection refused")
	wantError(t, err, "503")
}

func TestHistoryMergesNodesAndNamesThoseThatFail(t *testing.T) {
	a, b, down := newPuppet(t, wire.StoreID), newPuppet(t, wire.StoreBeta4ID), newPuppet(t, wire.StoreID)
	down.storeDown.Store(true)
	all := numbered(30)
	for i, entry := range all {
		if i%3 != 0 {
			a.store(entry)
		}
		if i%3 != 1 {
			b.store(entry)
		}
	}
	topics := append(strings.Fields("a b c d e f g h i j k l"), chat)
	f := newFollower(t, client.Config{}, down.address(), a.address(), b.address())
	for _, forward := range []bool{true, false} {
		entries, err := collect(f.History(t.Context(), &messages.Query{ContentTopics: topics, Forward: forward, Limit: 4}))
		wantError(t, err, "the store is down")
		if !slices.Equal(payloads(entries), payloads(all)) {
			t.Errorf("forward %v: got %v", forward, payloads(entries))
		}
		slices.Reverse(all)
	}
	_, err := collect(f.History(t.Context(), &messages.Query{Start: 2, End: 1}))
	wantError(t, err, "reversed")
}
