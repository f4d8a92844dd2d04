package storetest_test

import (
	"context"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/pebble"
	"github.com/wakurouter/wakurouter/store/storetest"
)

// flawVariable makes the test binary run the suite on a backend with that flaw.
const flawVariable = "TEST_BACKEND_FLAW"

// flaws has the check that must catch each flaw, and what it must say.
var flaws = map[string]struct{ check, says string }{
	"has no shards":               {"CancelledScan", "no shards"},
	"forgets at a close":          {"AppendIsIdempotent", "were new, want 0"},
	"counts repeats as new":       {"AppendIsIdempotent", "were new, want 100"},
	"drops large entries":         {"LargestEntries", "0 matches, want 1"},
	"includes the end of a range": {"ScansMatchModel/1", "scan {"},
	"ignores the cursor":          {"PagingDuringWrites", "scan {"},
	"ignores case in topics":      {"CraftedTopics", "scan {"},
	"understates sizes":           {"AppendIsIdempotent", "a match has size 1,"},
	"loads in another order":      {"AppendIsIdempotent", "loaded"},
	"ignores cancellation":        {"CancelledScan", "no error"},
	"reports no usage":            {"UsageIsAboutRight", "reported as"},
	"loses notes":                 {"NotesAreKept", `note "bounds"`},
	"trims by its own clock":      {"TrimByAge", "kept 0 entries"},
	"trims one too many":          {"TrimByCount", "kept 299 entries"},
	"ignores the bound on size":   {"TrimBySize", "bytes of payload"},
}

// The suite fails a *testing.T, so each flaw gets a process of its own.
func TestTheSuiteFailsBrokenBackends(t *testing.T) {
	if flaw, isChild := os.LookupEnv(flawVariable); isChild {
		runWith(t, flaw)
		return
	}
	run := func(t *testing.T, flaw, check string) (string, error) {
		child := exec.CommandContext(t.Context(), os.Args[0], "-test.v", "-test.run", "^TestTheSuiteFailsBrokenBackends$/"+check)
		child.Env = append(os.Environ(), flawVariable+"="+flaw, "GORACE=atexit_sleep_ms=0")
		output, err := child.CombinedOutput()
		return string(output), err
	}
	for flaw, caught := range flaws {
		t.Run(flaw, func(t *testing.T) {
			t.Parallel()
			output, err := run(t, flaw, caught.check)
			if err == nil || !strings.Contains(output, "--- FAIL: TestTheSuiteFailsBrokenBackends/"+caught.check) || !strings.Contains(output, caught.says) {
				t.Errorf("%s did not fail with %q: %v\n%.2000s", caught.check, caught.says, err, output)
			}
		})
	}
	// The embedded backend's own tests run the whole suite.
	t.Run("and passes the same backend without a flaw", func(t *testing.T) {
		t.Parallel()
		if output, err := run(t, "", "(Append|Notes|Usage|Cancelled)"); err != nil || !strings.Contains(output, "--- PASS: TestTheSuiteFailsBrokenBackends/NotesAreKept") {
			t.Errorf("%v\n%.2000s", err, output)
		}
	})
}

func runWith(t *testing.T, flaw string) {
	storetest.Run(t, func(_ *testing.T, shards int) func() (store.Backend, error) {
		disk := vfs.NewMem()
		return func() (store.Backend, error) {
			if flaw == "forgets at a close" {
				disk = vfs.NewMem()
			}
			sound, err := pebble.Open("history", pebble.Options{FS: disk, Shards: shards, MemoryBytes: int64(shards) * 2 << 20})
			return flawedBackend{sound, flaw}, err
		}
	})
}

type flawedBackend struct {
	*pebble.Backend
	flaw string
}

func (b flawedBackend) Shards() (shards []store.Shard) {
	if b.flaw == "has no shards" {
		return nil
	}
	for _, shard := range b.Backend.Shards() {
		shards = append(shards, flawedShard{shard, b.flaw})
	}
	return shards
}

func (b flawedBackend) Trim(ctx context.Context, retention store.Retention, now time.Time) (int64, error) {
	switch b.flaw {
	case "trims by its own clock":
		now = time.Now()
	case "trims one too many":
		retention.Messages--
	case "ignores the bound on size":
		retention.Bytes = 0
	}
	return b.Backend.Trim(ctx, retention, now)
}

func (b flawedBackend) SetNote(ctx context.Context, name string, value []byte) error {
	if b.flaw == "loses notes" {
		return nil
	}
	return b.Backend.SetNote(ctx, name, value)
}

type flawedShard struct {
	store.Shard
	flaw string
}

func (s flawedShard) Append(ctx context.Context, entries []*messages.Entry) (int, error) {
	if s.flaw == "drops large entries" {
		entries = slices.DeleteFunc(slices.Clone(entries), func(e *messages.Entry) bool { return len(e.Message.Payload) > 64<<10 })
	}
	added, err := s.Shard.Append(ctx, entries)
	if s.flaw == "counts repeats as new" {
		added = len(entries)
	}
	return added, err
}

func (s flawedShard) Scan(ctx context.Context, scan store.Scan) ([]store.Match, error) {
	switch s.flaw {
	case "includes the end of a range":
		scan.End = max(scan.End, scan.End+1)
	case "ignores the cursor":
		scan.After = nil
	case "ignores case in topics":
		scan.ContentTopics = slices.Clone(scan.ContentTopics)
		for i, topic := range scan.ContentTopics {
			scan.ContentTopics[i] = strings.ToLower(topic)
		}
	case "ignores cancellation":
		ctx = context.WithoutCancel(ctx)
	}
	matches, err := s.Shard.Scan(ctx, scan)
	if s.flaw == "understates sizes" && len(matches) > 0 {
		matches[0].Size = 1
	}
	return matches, err
}

func (s flawedShard) Load(ctx context.Context, matches []store.Match) ([]*messages.Entry, error) {
	entries, err := s.Shard.Load(ctx, matches)
	if s.flaw == "loads in another order" {
		slices.Reverse(entries)
	}
	return entries, err
}

func (s flawedShard) Usage(ctx context.Context) (store.Usage, error) {
	if s.flaw == "reports no usage" {
		return store.Usage{}, nil
	}
	return s.Shard.Usage(ctx)
}
