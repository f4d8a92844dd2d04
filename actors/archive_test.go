package actors

import (
	"context"
	"errors"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/actors/internal/archive"
	"github.com/wakurouter/wakurouter/actors/internal/routing"
	"github.com/wakurouter/wakurouter/actors/internal/supervise"
	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

// hookedStore runs a test's functions before the writes and scans of a real backend.
type hookedStore struct {
	store.Backend
	beforeAppend func([]*messages.Entry) error
	beforeScan   func()
}

type hookedShard struct {
	store.Shard
	hooks *hookedStore
}

func (h *hookedStore) Shards() (shards []store.Shard) {
	for _, shard := range h.Backend.Shards() {
		shards = append(shards, hookedShard{shard, h})
	}
	return shards
}

func (s hookedShard) Append(ctx context.Context, entries []*messages.Entry) (int, error) {
	if s.hooks.beforeAppend != nil {
		if err := s.hooks.beforeAppend(entries); err != nil {
			return 0, err
		}
	}
	return s.Shard.Append(ctx, entries)
}

func (s hookedShard) Scan(ctx context.Context, scan store.Scan) ([]store.Match, error) {
	if s.hooks.beforeScan != nil {
		s.hooks.beforeScan()
	}
	return s.Shard.Scan(ctx, scan)
}

func (f *fixture) history() map[string]int {
	f.t.Helper()
	stored, query := map[string]int{}, &messages.Query{Limit: 100}
	for {
		page, err := f.Query(context.Background(), query)
		if err != nil {
			f.t.Fatal(err)
		}
		for _, entry := range page.Entries {
			stored[string(entry.Message.Payload)]++
		}
		if page.Next == nil {
			return stored
		}
		query = &messages.Query{Limit: 100, Cursor: page.Next}
	}
}

// publishAll starts the publishes and returns where their errors arrive.
func (f *fixture) publishAll(count int, payload string) chan error {
	outcomes := make(chan error, count)
	for i := range count {
		f.Publish(&messages.Publish{PubsubTopic: shard0, Message: message(chat, strconv.Itoa(i)+payload)},
			func(_ *messages.Published, err error) { outcomes <- err })
	}
	return outcomes
}

func TestPushesGoAheadOfTheDiskAndAnswersWaitForIt(t *testing.T) {
	disk, commits := make(chan struct{}), atomic.Int64{}
	f := start(t, Config{Store: &hookedStore{Backend: memoryStore(t), beforeAppend: func([]*messages.Entry) error {
		<-disk
		commits.Add(1)
		return nil
	}}})
	link := f.subscribe("phone", chat)
	outcomes := f.publishAll(100, "")
	eventually(t, "every push", func() bool { return len(link.received()) == 100 })
	eventually(t, "all to reach the shard", func() bool { return f.row(routing.FanoutKind).Queued+f.row(archive.Kind).Queued == 0 })
	if len(outcomes) != 0 || len(f.history()) != 0 {
		t.Errorf("%d answers before the write", len(outcomes))
	}
	close(disk)
	for range 100 {
		if err := <-outcomes; err != nil {
			t.Fatal(err)
		}
	}
	if commits.Load() > 5 || len(f.history()) != 100 {
		t.Errorf("%d commits stored %d messages", commits.Load(), len(f.history()))
	}
}

func TestAFailedWriteIsReportedAndItsRetryStored(t *testing.T) {
	var broken atomic.Bool
	f := start(t, Config{Store: &hookedStore{Backend: memoryStore(t), beforeAppend: func([]*messages.Entry) error {
		if broken.Load() {
			return errors.New("/secret/path: I/O error")
		}
		return nil
	}}})
	link, m := f.subscribe("phone", chat), message(chat, "once")
	broken.Store(true)
	_, err := f.tryPublish(m)
	wantFailure(t, err, messages.Code_CODE_UNAVAILABLE, "not stored")
	if strings.Contains(err.Error(), "secret") || !strings.Contains(f.Status().Problem, "I/O error") {
		t.Errorf("the peer is told %q and the operator %q", err, f.Status().Problem)
	}
	broken.Store(false)
	if published, err := f.tryPublish(m); err != nil || !published.Repeat || f.history()["once"] != 1 || f.Status().Problem != "" {
		t.Fatalf("the retry gave %v, %v", published, err)
	}
	f.publish(chat, "next")
	link.want(t, "once", "next")
}

func TestAStuckDiskRefusesWritesAndStillPushes(t *testing.T) {
	disk := make(chan struct{})
	defer close(disk)
	f := start(t, Config{Limits: Limits{PublishBytes: 100_000}, Store: &hookedStore{
		Backend: memoryStore(t), beforeAppend: func([]*messages.Entry) error { <-disk; return nil },
	}})
	link, large := f.subscribe("phone", chat), strings.Repeat("x", 20_000)
	f.publishAll(2, large)
	for range 10 {
		_, err := f.tryPublish(message(chat, large))
		wantFailure(t, err, messages.Code_CODE_UNAVAILABLE, "too far behind")
	}
	eventually(t, "every push", func() bool { return len(link.received()) == 12 })
}

func TestPublishesInProgressAreBounded(t *testing.T) {
	router := make(chan struct{})
	f := start(t, Config{Limits: Limits{PublishBytes: 50_000}, Hooks: Hooks{Publish: func(*messages.Publish) error { <-router; return nil }}})
	outcomes := f.publishAll(3, strings.Repeat("x", 20_000))
	wantFailure(t, <-outcomes, messages.Code_CODE_UNAVAILABLE, "busy")
	close(router)
	if err := errors.Join(<-outcomes, <-outcomes); err != nil {
		t.Fatal(err)
	}
}

func TestAFloodOfQueriesIsRefusedWhilePushesGoOn(t *testing.T) {
	disk := make(chan struct{})
	f := start(t, Config{Limits: Limits{Queries: 3}, Store: &hookedStore{Backend: memoryStore(t), beforeScan: func() { <-disk }}})
	link := f.subscribe("phone", chat)
	var slow sync.WaitGroup
	for range 3 {
		slow.Go(func() { f.history() })
	}
	eventually(t, "three queries", func() bool { return f.row(archive.QueryKind).Count == 3 })
	_, err := f.Query(t.Context(), &messages.Query{})
	wantFailure(t, err, messages.Code_CODE_TOO_MANY_REQUESTS, "3 queries")
	f.publish(chat, "meanwhile")
	link.want(t, "meanwhile")

	close(disk)
	slow.Wait()
	eventually(t, "the queries to end", func() bool { return f.row(archive.QueryKind).Count == 0 })
}

func TestRetentionTrimsByItself(t *testing.T) {
	f := start(t, Config{Store: memoryStore(t), Retention: store.Retention{Messages: 10}})
	for i := range 100 {
		f.publish(chat, strconv.Itoa(i))
	}
	eventually(t, "a trim", func() bool {
		page, err := f.Query(t.Context(), &messages.Query{Limit: 100})
		return err == nil && len(page.Entries) <= 10
	})
	if f.history()["99"] != 1 {
		t.Error("the newest message went")
	}
}

func TestAPublishCountsUntilTheTreeIsDoneWithIt(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		router := make(chan struct{})
		release := sync.OnceFunc(func() { close(router) })
		defer release()
		f := start(t, Config{Limits: Limits{PublishBytes: 50_000}, Hooks: Hooks{Publish: func(*messages.Publish) error { <-router; return nil }}})
		large := strings.Repeat("x", 20_000)
		for _, want := range []string{"within 10s", "within 10s", "busy"} {
			_, err := f.tryPublish(message(chat, large))
			wantFailure(t, err, messages.Code_CODE_UNAVAILABLE, want)
		}
		release()
		pass(time.Second)
		f.publish(chat, large)
	})
}

// emptyStore has one shard and no goroutines, so it can run in virtual time.
type emptyStore struct {
	store.Backend
	store.Shard
}

func (e *emptyStore) Shards() []store.Shard { return []store.Shard{e} }

func (*emptyStore) Scan(context.Context, store.Scan) ([]store.Match, error) { return nil, nil }

func (*emptyStore) Usage(context.Context) (store.Usage, error) { return store.Usage{}, nil }

func TestAQueryWaitsOnlySoLongForItsTurn(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		disk := make(chan struct{})
		defer close(disk)
		f := start(t, Config{Store: &hookedStore{Backend: &emptyStore{}, beforeScan: func() { <-disk }}})
		for range max(4, runtime.GOMAXPROCS(0)) {
			f.entrance.query(&messages.Query{}, supervise.Ignore)
		}
		pass(time.Second)
		began := time.Now()
		_, err := f.Query(t.Context(), &messages.Query{})
		wantFailure(t, err, messages.Code_CODE_UNAVAILABLE, "the store is busy")
		if waited := time.Since(began); waited != 2*time.Second {
			t.Errorf("it waited %v", waited)
		}
	})
}

func TestAnAnsweredQueryHasGivenUpItsPlace(t *testing.T) {
	f := start(t, Config{Limits: Limits{Queries: 1}, Store: &emptyStore{}})
	for range 5000 {
		f.history()
	}
}

func TestAPageIsCappedInBytes(t *testing.T) {
	f := start(t, Config{Store: memoryStore(t)})
	for i := range 25 {
		f.publish(chat, strconv.Itoa(i)+strings.Repeat("x", 149<<10))
	}
	page, err := f.Query(t.Context(), &messages.Query{Limit: 100})
	if err != nil || len(page.Entries) != 20 || page.Next == nil || len(f.history()) != 25 {
		t.Errorf("the first page has %d messages: %v", len(page.GetEntries()), err)
	}
}

func TestAStuckShardRefusesWritesAtOnce(t *testing.T) {
	inVirtualTime(t, func(t *testing.T) {
		disk := make(chan struct{})
		defer close(disk)
		f := start(t, Config{Store: &hookedStore{Backend: &emptyStore{}, beforeAppend: func([]*messages.Entry) error {
			<-disk
			return errors.New("at last")
		}}})
		f.publishAll(1, "")
		pass(6 * time.Second)
		_, err := f.tryPublish(message(chat, "x"))
		wantFailure(t, err, messages.Code_CODE_UNAVAILABLE, "not answering")
		if problem := f.Status().Problem; !strings.Contains(problem, "no answer for 6s") {
			t.Errorf("the operator is told %q", problem)
		}
	})
}
