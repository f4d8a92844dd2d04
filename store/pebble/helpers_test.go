package pebble_test

import (
	"crypto/rand"
	"fmt"
	"io/fs"
	"path/filepath"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/internal/storetest"
	"github.com/wakurouter/wakurouter/store/pebble"
)

// memDir is where archives on a file system in memory are.
const memDir = "/data/history"

// small has the least memory, so that few entries cause flushes and compactions.
func small(disk vfs.FS, shards int) pebble.Options {
	return pebble.Options{FS: disk, Shards: shards, MemoryBytes: int64(shards) * 2 << 20}
}

func open(tb testing.TB, dir string, options pebble.Options) *pebble.Backend {
	tb.Helper()
	backend, err := pebble.Open(dir, options)
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { closeBackend(tb, backend) })
	return backend
}

func closeBackend(tb testing.TB, backend *pebble.Backend) {
	tb.Helper()
	if err := backend.Close(); err != nil {
		tb.Errorf("close: %v", err)
	}
}

// intercept calls before ahead of each operation, which fails with its error.
func intercept(disk vfs.FS, before func(errorfs.Op) error) vfs.FS {
	return errorfs.Wrap(disk, errorfs.InjectorFunc(before))
}

func isSync(op errorfs.Op) bool {
	return op.Kind == errorfs.OpFileSync || op.Kind == errorfs.OpFileSyncData
}

func at(i int) time.Time {
	return time.Unix(0, storetest.Epoch).Add(time.Duration(i) * time.Millisecond)
}

// chat returns the entries numbered from first, which are a millisecond apart,
// on 500 topics, and have payloads that do not compress.
func chat(first, count, size int) []*messages.Entry {
	entries := make([]*messages.Entry, count)
	for n := range entries {
		i := first + n
		m := &messages.WakuMessage{Payload: make([]byte, size), ContentTopic: room(i % 500), Timestamp: at(i).UnixNano()}
		_, _ = rand.Read(m.Payload)
		entries[n] = messages.NewEntry(messages.DefaultPubsubTopic, m, at(i+5).UnixNano())
	}
	return entries
}

func room(i int) string { return fmt.Sprintf("/chat/1/room-%d/proto", i) }

// checkSurvivors fails unless the backend holds every acknowledged entry, and
// its indexes and its count agree with whatever else it holds.
func checkSurvivors(t *testing.T, backend store.Backend, acknowledged []*messages.Entry) {
	t.Helper()
	held := storetest.Contents(t, backend)
	present := map[string]bool{}
	for _, entry := range held {
		hash := messages.HashOf(entry.GetPubsubTopic(), entry.GetMessage())
		present[string(hash[:])] = true
	}
	for i, entry := range acknowledged {
		if !present[string(entry.GetHash())] {
			t.Fatalf("entry %d of %d was acknowledged and is lost", i, len(acknowledged))
		}
	}
	if count := storetest.Usage(t, backend).Messages; count != int64(len(held)) {
		t.Fatalf("usage counts %d of %d entries", count, len(held))
	}
	if len(held) > 0 {
		storetest.Check(t, backend, held, storetest.NewGenerator(1), 5)
	}
}

// eventually fails with the last error of check unless that passes in time.
func eventually(tb testing.TB, check func() error) {
	tb.Helper()
	deadline, poll := time.After(time.Minute), time.Tick(20*time.Millisecond)
	for err := check(); err != nil; err = check() {
		select {
		case <-deadline:
			tb.Fatal(err)
		case <-poll:
		}
	}
}

func diskBytes(tb testing.TB, dir string) (total int64) {
	tb.Helper()
	err := filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		if info, err := entry.Info(); err == nil { // or else a compaction has just deleted it
			total += info.Size()
		}
		return nil
	})
	if err != nil {
		tb.Fatal(err)
	}
	return total
}
