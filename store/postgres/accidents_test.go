//go:build unix

package postgres

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/internal/storetest"
	"github.com/wakurouter/wakurouter/test/pgtest"
)

// thisHour is when the hour of storetest.Epoch began.
const thisHour = storetest.Epoch - storetest.Epoch%narrowestSpan

// sentAt returns messages with consecutive timestamps.
func sentAt(first int64, count int) (entries []*messages.Entry) {
	for at := first; at < first+int64(count); at++ {
		m := &messages.WakuMessage{Payload: fmt.Append(nil, at), ContentTopic: "t", Timestamp: at}
		entries = append(entries, messages.NewEntry(messages.DefaultPubsubTopic, m, at))
	}
	return entries
}

func mustTrim(t *testing.T, backend *Backend, retention store.Retention, now int64) int64 {
	t.Helper()
	removed, err := backend.Trim(t.Context(), retention, time.Unix(0, now))
	if err != nil {
		t.Fatalf("trim to %+v: %v", retention, err)
	}
	return removed
}

func expectExactly(t *testing.T, backend *Backend, entries []*messages.Entry) {
	t.Helper()
	storetest.Check(t, backend, entries, storetest.NewGenerator(1), 0)
	if counted := storetest.Usage(t, backend).Messages; counted != int64(len(entries)) {
		t.Fatalf("%d messages are counted, want %d", counted, len(entries))
	}
}

func eventually(t *testing.T, what string, try func() error) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(20 * time.Millisecond) {
		if err := try(); err == nil {
			return
		} else if time.Now().After(deadline) {
			t.Fatalf("waited in vain for %s: %v", what, err)
		}
	}
}

func appendWithin(t *testing.T, limit time.Duration, backend *Backend, entries []*messages.Entry) error {
	ctx, cancel := context.WithTimeout(t.Context(), limit)
	defer cancel()
	_, err := backend.Shards()[0].Append(ctx, entries)
	return err
}

func TestNothingIsAcknowledgedWhileTheStandbyIsAway(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t)
	standby := server.Standby()
	url := server.NewDatabase(t)
	pgtest.Exec(t, url, "ALTER DATABASE archive1 SET client_min_messages = error")
	node, other, admin := open(t, url), open(t, url), pgtest.Connect(t, url)
	entries := sentAt(storetest.Epoch, 3)
	storetest.Append(t, node, entries[:1])
	standby.Crash()

	// A commit whose wait is cancelled is visible, and the server calls it a success.
	failed := make(chan error)
	go func() { failed <- appendWithin(t, time.Minute, other, entries[1:]) }()
	eventually(t, "a commit to wait", func() error {
		return admin.QueryRow(t.Context(), "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'").Scan(nil)
	})
	if err := <-failed; err == nil {
		t.Error("a write whose wait was cancelled succeeded")
	}
	for _, backend := range []*Backend{node, node, other} {
		if appendWithin(t, 500*time.Millisecond, backend, entries[1:]) == nil {
			t.Fatal("a retry succeeded")
		}
	}
	probe := func() error {
		_, err := node.Shards()[0].Usage(t.Context())
		return err
	}
	time.Sleep(freshFor)
	if err := probe(); err == nil || !strings.Contains(err.Error(), "standby") {
		t.Errorf("the check gave %v", err)
	}
	storetest.Contents(t, node) // queries go on

	standby.Restart()
	eventually(t, "the check to succeed", probe)
	storetest.Append(t, node, entries[1:])
	server.Crash()
	expect := open(t, standby.URL("archive1"))
	storetest.Check(t, expect, entries, storetest.NewGenerator(1), 0)
}

func TestAWriteDoesNotWaitOutALockThatAnotherHasMet(t *testing.T) {
	t.Parallel()
	url := pgtest.Start(t).NewDatabase(t)
	backend, entries := open(t, url), sentAt(storetest.Epoch, 2)
	storetest.Append(t, backend, entries[:1])
	admin := pgtest.Connect(t, url)
	if _, err := admin.Exec(t.Context(), "BEGIN; LOCK wakurouter.entries"); err != nil {
		t.Fatal(err)
	}
	if appendWithin(t, time.Second, backend, entries) == nil {
		t.Fatal("a write to a locked table succeeded")
	}
	// As in a shard, a check and a write were waiting behind that one.
	ctx, cancel := context.WithTimeout(t.Context(), probeTimeout)
	defer cancel()
	_, checkErr := backend.Shards()[0].Usage(ctx)
	_, writeErr := backend.Shards()[0].Append(ctx, entries)
	if checkErr == nil || writeErr == nil || ctx.Err() != nil {
		t.Fatalf("the check gave %v and the write %v, and of their time: %v", checkErr, writeErr, ctx.Err())
	}
	if _, err := admin.Exec(t.Context(), "COMMIT"); err != nil {
		t.Fatal(err)
	}
	eventually(t, "the check to succeed", func() error {
		_, err := backend.Shards()[0].Usage(t.Context())
		return err
	})
	storetest.Append(t, backend, entries)
	expectExactly(t, backend, entries)
}

func TestAPartitionRemovedByHandIsForgotten(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t)
	for _, removal := range []string{"DROP TABLE %s", "ALTER TABLE entries DETACH PARTITION %s"} {
		url := server.NewDatabase(t)
		backend := open(t, url)
		var hours [4][]*messages.Entry
		for i := range hours {
			hours[i] = sentAt(thisHour+int64(i)*narrowestSpan, 10)
			storetest.Append(t, backend, hours[i])
		}
		remove := func(hour int) {
			name := partitionFor(hours[hour][0].Time(), storetest.Epoch, nil).Name
			pgtest.Exec(t, url, "SET search_path = wakurouter; "+fmt.Sprintf(removal, name))
		}

		remove(0)
		if removed := mustTrim(t, backend, store.Retention{Age: time.Hour}, thisHour+3*narrowestSpan); removed != 10 {
			t.Fatalf("after %q, retention removed %d messages, want 10", removal, removed)
		}
		remove(3)
		expectExactly(t, backend, hours[2])
		storetest.Append(t, backend, hours[3])
		expectExactly(t, backend, append(hours[2], hours[3]...))
		var newest string
		if err := pgtest.Connect(t, url).QueryRow(t.Context(), "SELECT max(name) FROM wakurouter.partitions").Scan(&newest); err != nil {
			t.Fatal(err)
		}
		pgtest.Exec(t, url, "DROP TABLE wakurouter."+newest)
		mustTrim(t, backend, store.Retention{Messages: 10}, thisHour+9*narrowestSpan) // what is gone does not count
		expectExactly(t, backend, hours[2])
	}
}

func TestATrimFromTheFutureLeavesNothingBehind(t *testing.T) {
	t.Parallel()
	backend, month := open(t, pgtest.Start(t).NewDatabase(t)), store.Retention{Age: 30 * 24 * time.Hour}
	entries := sentAt(storetest.Epoch, 20)
	storetest.Append(t, backend, entries[:10])
	if removed := mustTrim(t, backend, month, storetest.Epoch+42*24*narrowestSpan); removed != 10 {
		t.Fatalf("the trim removed %d messages, want 10", removed)
	}
	storetest.Append(t, backend, entries)
	mustTrim(t, backend, month, storetest.Epoch)
	expectExactly(t, backend, entries)
}
