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

// sortOut divides entries into those that are among others, and the rest.
func sortOut(entries, others []*messages.Entry) (among, rest []*messages.Entry) {
	present := map[string]bool{}
	for _, entry := range others {
		present[string(entry.GetHash())] = true
	}
	for _, entry := range entries {
		if present[string(entry.GetHash())] {
			among = append(among, entry)
		} else {
			rest = append(rest, entry)
		}
	}
	return among, rest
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

func TestDamagedManifestOrLogStopsTheStartUntilARepair(t *testing.T) {
	t.Parallel()
	pristine, entries := closedArchive(t)
	remove := func(name string, _ []byte) error { return os.Remove(name) }
	halve := func(name string, data []byte) error { return os.Truncate(name, int64(len(data)/2)) }
	for name, test := range map[string]struct {
		pattern string
		harm    func(name string, data []byte) error
		mayLose int
	}{
		"log altered":        {"*.log", flipBit, 1},
		"manifest altered":   {"MANIFEST-*", flipBit, 0},
		"log missing":        {"*.log", remove, len(storetest.Split(entries[100:], 2)[0])},
		"manifest cut short": {"MANIFEST-*", halve, 0},
		"manifest missing":   {"MANIFEST-*", remove, 0},
		"marker missing":     {"marker.manifest.*", remove, 0},
		"shard missing":      {"LOCK", func(name string, _ []byte) error { return os.RemoveAll(filepath.Dir(name)) }, len(storetest.Split(entries, 2)[0])},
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

			repaired, err := pebble.Repair(t.Context(), dir, pebble.Options{}, nil)
			if err != nil || len(repaired.Shards) != 1 || !repaired.Shards[0].Uncounted {
				t.Fatalf("the repair gave %+v, %v", repaired, err)
			}
			backend = open(t, dir, pebble.Options{})
			kept, lost := sortOut(entries, storetest.Contents(t, backend))
			if len(lost) > test.mayLose {
				t.Fatalf("%d entries are lost, want at most %d", len(lost), test.mayLose)
			}
			storetest.Check(t, backend, kept, storetest.NewGenerator(1), 10)
		})
	}
}
