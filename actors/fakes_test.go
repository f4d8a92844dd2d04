package actors

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"testing/synctest"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
)

// listStore is a backend with no goroutines, so it can run in virtual time.
type listStore struct {
	mu      sync.Mutex
	entries []*messages.Entry // by time and hash
	// writeErr fails writes, which with stillStores get through all the same.
	writeErr    error
	stillStores bool
	readErr     error
	// writeTime and readTime are how long each call takes.
	writeTime, readTime time.Duration
	scans               int
}

func (s *listStore) with(change func(*listStore)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change(s)
}

func (s *listStore) Shards() []store.Shard { return []store.Shard{s} }

func (*listStore) Close() error { return nil }

func (*listStore) Usage(context.Context) (store.Usage, error) { return store.Usage{}, nil }

func (s *listStore) Trim(_ context.Context, retention store.Retention, _ time.Time) (int64, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	removed := max(int64(len(s.entries))-retention.Messages, 0)
	s.entries = s.entries[removed:]
	return removed, nil
}

func (s *listStore) indexOf(hash []byte) int {
	return slices.IndexFunc(s.entries, func(entry *messages.Entry) bool { return bytes.Equal(entry.Hash, hash) })
}

func (s *listStore) Append(_ context.Context, entries []*messages.Entry) (added int, err error) {
	var takes time.Duration
	s.with(func(s *listStore) { takes = s.writeTime })
	pause(takes)
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, entry := range entries {
		if s.indexOf(entry.Hash) < 0 && (s.writeErr == nil || s.stillStores) {
			s.entries, added = append(s.entries, entry), added+1
		}
	}
	slices.SortFunc(s.entries, func(a, b *messages.Entry) int {
		return store.KeyOf(a, messages.Order_ORDER_TIME_HASH).Compare(store.KeyOf(b, messages.Order_ORDER_TIME_HASH))
	})
	return added, s.writeErr
}

func (s *listStore) Scan(_ context.Context, scan store.Scan) (matches []store.Match, err error) {
	var takes time.Duration
	s.with(func(s *listStore) { takes = s.readTime })
	pause(takes)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.scans++
	for _, entry := range s.entries {
		at := entry.Time()
		if scan.Order == messages.Order_ORDER_RECEIVED_DIGEST {
			at = entry.ReceivedAt
		}
		if scan.Start <= at && at < scan.End && (scan.PubsubTopic == "" || scan.PubsubTopic == entry.PubsubTopic) &&
			(len(scan.ContentTopics) == 0 || slices.Contains(scan.ContentTopics, entry.Message.ContentTopic)) &&
			(len(scan.Hashes) == 0 || slices.Contains(scan.Hashes, messages.Hash(entry.Hash))) {
			matches = append(matches, store.Match{Key: store.Key{Time: at, Hash: messages.Hash(entry.Hash)}, Size: proto.Size(entry)})
		}
	}
	if slices.SortFunc(matches, func(a, b store.Match) int { return a.Compare(b.Key) }); !scan.Forward {
		slices.Reverse(matches)
	}
	return matches[:min(len(matches), scan.Limit)], s.readErr
}

func (s *listStore) Load(_ context.Context, matches []store.Match) ([]*messages.Entry, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	entries := make([]*messages.Entry, len(matches))
	for i, match := range matches {
		if at := s.indexOf(match.Hash[:]); at >= 0 {
			entries[i] = s.entries[at]
		}
	}
	return entries, nil
}

// phoneLink confirms its pushes as late as it may, and can die without a word.
type phoneLink struct {
	*testLink
	// pushTime is how long each push takes.
	pushTime time.Duration
	// onPush, if set, hears of each that arrives.
	onPush func(payload string)

	dead        bool
	confirm     messages.Receipts
	unconfirmed int
}

func newPhoneLink(peer string) *phoneLink { return &phoneLink{testLink: newTestLink(peer)} }

// die makes the link swallow pushes, and look alive.
func (l *phoneLink) die() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.dead = true
}

func (l *phoneLink) Track(confirm messages.Receipts) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.confirm, l.unconfirmed = confirm, 0
}

func (l *phoneLink) Push(pushes []messages.Push) (int, error) {
	if l.pushTime > 0 {
		pushes = pushes[:1]
		select {
		case <-time.After(l.pushTime):
		case <-l.ctx.Done():
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.dead || l.ctx.Err() != nil {
		return len(pushes), l.ctx.Err()
	}
	for _, push := range pushes {
		if l.payloads = append(l.payloads, string(push.Body)); l.onPush != nil {
			l.onPush(string(push.Body))
		}
	}
	if l.unconfirmed == 0 {
		time.AfterFunc(messages.ConfirmWithin, l.Hurry)
	}
	l.unconfirmed += len(pushes)
	return len(pushes), nil
}

func (l *phoneLink) Hurry() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.confirm != nil && l.unconfirmed > 0 && !l.dead && l.ctx.Err() == nil {
		l.confirm.Received(l.unconfirmed)
		l.unconfirmed = 0
	}
}

// phone subscribes a peer whose link confirms.
func (f *fixture) phone(peer string, contentTopics ...string) *phoneLink {
	f.t.Helper()
	link := newPhoneLink(peer)
	if err := f.trySubscribe(link, contentTopics...); err != nil {
		f.t.Fatal(err)
	}
	return link
}

// comeBack pings on a new link, and returns that.
func (f *fixture) comeBack(peer string) *phoneLink {
	f.t.Helper()
	link := newPhoneLink(peer)
	if err := f.Ping(f.t.Context(), link); err != nil {
		f.t.Fatalf("%s came back to %v", peer, err)
	}
	return link
}

func (f *fixture) wantEnded(peer, reason string) {
	f.t.Helper()
	wantFailure(f.t, f.Ping(f.t.Context(), newPhoneLink(peer)), messages.Code_CODE_NOT_FOUND, "")
	f.awaitEvent(messages.Event_KIND_SESSION_ENDED, peer, reason)
	if f.metric("wakurouter_subscribers_ended_total", reason) == 0 {
		f.t.Errorf("%s is not counted", reason)
	}
}

// kill stops the tree, and leaves its file as a SIGKILL at this moment would.
func (f *fixture) kill() {
	f.t.Helper()
	synctest.Wait()
	path := f.wiring.config.SubscriptionsFile
	file, err := os.ReadFile(path)
	if err = errors.Join(err, f.Stop(context.Background()), os.WriteFile(path, file, 0o600)); err != nil {
		f.t.Fatal(err)
	}
}

func (f *fixture) shutDown() {
	f.t.Helper()
	f.Drain(context.Background())
	if err := f.Stop(context.Background()); err != nil {
		f.t.Fatal(err)
	}
}

func numbered(count, size int) (payloads []string) {
	for i := range count {
		payloads = append(payloads, fmt.Sprintf("%-*d", size, i))
	}
	return payloads
}
