package pebble_test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store/internal/storetest"
	"github.com/wakurouter/wakurouter/store/pebble"
)

// closedArchive returns an archive of two shards, each with tables and a log.
func closedArchive(t *testing.T) (dir string, entries []*messages.Entry) {
	dir, entries = t.TempDir(), chat(0, 200, 2<<10)
	for _, part := range [][]*messages.Entry{entries[:100], entries[100:]} {
		backend := open(t, dir, pebble.Options{Shards: 2})
		for i := range part {
			storetest.Append(t, backend, part[i:i+1])
		}
		closeBackend(t, backend)
	}
	return dir, entries
}

// largest returns the largest file of the first shard that fits a pattern.
func largest(t *testing.T, dir, pattern string) (name string, data []byte) {
	names, _ := filepath.Glob(filepath.Join(dir, "shard-0", pattern))
	for _, candidate := range names {
		content, err := os.ReadFile(candidate)
		must(t, err)
		if len(content) >= len(data) {
			name, data = candidate, content
		}
	}
	if name == "" {
		t.Fatalf("no file fits %s", pattern)
	}
	return name, data
}

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func flipBit(name string, data []byte) error {
	data[len(data)/3] ^= 1
	return os.WriteFile(name, data, 0o600)
}

func TestDamagedTableStopsOnlyItsShard(t *testing.T) {
	t.Parallel()
	dir, entries := closedArchive(t)
	name, data := largest(t, dir, "*.sst")
	must(t, flipBit(name, data))

	backend := open(t, dir, pebble.Options{})
	damaged, more := backend.Shards()[0], storetest.Split(chat(200, 20, 10), 2)
	matches, err := damaged.Scan(t.Context(), storetest.Everything()[0])
	must(t, err)
	_, loadErr := damaged.Load(t.Context(), matches)
	_, appendErr := damaged.Append(t.Context(), more[0])
	_, usageErr := damaged.Usage(t.Context())
	for _, err := range []error{loadErr, appendErr, usageErr} {
		if !errors.Is(err, pebble.ErrDamaged) || !strings.Contains(err.Error(), strings.TrimSuffix(filepath.Base(name), ".sst")) {
			t.Fatalf("got %v, want damage to %s", err, name)
		}
	}
	if newest, err := damaged.Load(t.Context(), matches[len(matches)-1:]); err != nil || newest[0] == nil {
		t.Fatalf("an entry away from the damage loads as %v, %v", newest, err)
	}
	storetest.Append(t, backend, more[1])
	closeBackend(t, backend)

	// The remedy of docs/storage.md.
	must(t, os.RemoveAll(filepath.Dir(name)))
	must(t, os.Mkdir(filepath.Dir(name), 0o700))
	backend = open(t, dir, pebble.Options{})
	storetest.Append(t, backend, more[0])
	checkSurvivors(t, backend, append(append(storetest.Split(entries, 2)[1], more[0]...), more[1]...))
}

func TestDamageIsNeverMistakenForLessHistory(t *testing.T) {
	t.Parallel()
	pristine, _ := closedArchive(t)
	remove := func(name string, _ []byte) error { return os.Remove(name) }
	halve := func(name string, data []byte) error { return os.Truncate(name, int64(len(data)/2)) }
	for name, test := range map[string]struct {
		pattern string
		harm    func(name string, data []byte) error
	}{
		"table missing":      {"*.sst", remove},
		"table cut short":    {"*.sst", halve},
		"log altered":        {"*.log", flipBit},
		"manifest altered":   {"MANIFEST-*", flipBit},
		"log missing":        {"*.log", remove},
		"manifest cut short": {"MANIFEST-*", halve},
		"manifest missing":   {"MANIFEST-*", remove},
		"marker missing":     {"marker.manifest.*", remove},
		"shard missing":      {"LOCK", func(name string, _ []byte) error { return os.RemoveAll(filepath.Dir(name)) }},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			must(t, os.CopyFS(dir, os.DirFS(pristine)))
			must(t, test.harm(largest(t, dir, test.pattern)))
			backend, err := pebble.Open(dir, pebble.Options{})
			if err == nil {
				defer closeBackend(t, backend)
				t.Fatalf("it opened, with %d of 200 entries", len(storetest.Contents(t, backend)))
			}
			if !errors.Is(err, pebble.ErrDamaged) || !strings.Contains(err.Error(), "shard-0") {
				t.Fatalf("got %v, want damage to shard-0", err)
			}
		})
	}
}
