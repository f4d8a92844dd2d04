package client_test

import (
	"bytes"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/protocol"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/client"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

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
			f := newFollower(t, client.Config{PingInterval: often, Timeout: brief}, a.address(), b.address())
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

func TestAStoreThatDropsMetaCausesNoRepeat(t *testing.T) {
	a := newPuppet(t, wire.StoreBeta4ID)
	f := newFollower(t, client.Config{FillInterval: often}, a.address())
	must(t, f.Subscribe(t.Context(), shard, chat))
	stored := fresh("hi")
	whole := proto.CloneOf(stored.Message)
	whole.Meta = []byte{1}
	a.push(t, messages.NewEntry(shard, whole, 0))
	a.store(stored)
	a.awaitSearch(t)
	f.want(t, "hi")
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
	f := newFollower(t, client.Config{}, gone.address(), refusing(503), refusing(429, 200, 420, 503))
	must(t, gone.Close()) // only now, or one of the others could be given its port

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
