package pebble_test

import (
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/wakurouter/wakurouter/store/internal/storetest"
	"github.com/wakurouter/wakurouter/store/pebble"
)

// snapshot returns the names and contents under a folder. It leaves locks
// unread, since closing any descriptor of one would release it.
func snapshot(t *testing.T, dir string) map[string]string {
	files := map[string]string{}
	must(t, filepath.WalkDir(dir, func(name string, entry fs.DirEntry, err error) error {
		var data []byte
		if err == nil && entry.Type().IsRegular() && entry.Name() != "LOCK" {
			data, err = os.ReadFile(name)
		}
		files[name] = string(data)
		return err
	}))
	return files
}

func expectRefusal(t *testing.T, dir string, options pebble.Options, reason string) {
	t.Helper()
	before := snapshot(t, filepath.Dir(dir))
	backend, err := pebble.Open(dir, options)
	if err == nil {
		closeBackend(t, backend)
	}
	if err == nil || !strings.Contains(err.Error(), reason) || !strings.Contains(err.Error(), dir) {
		t.Errorf("got %v, want the folder and %q", err, reason)
	}
	if !maps.Equal(before, snapshot(t, filepath.Dir(dir))) {
		t.Errorf("the refusal %q changed the folder", reason)
	}
}

func TestShardCountIsFixed(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "history")
	closeBackend(t, open(t, dir, pebble.Options{Shards: 3}))
	expectRefusal(t, dir, pebble.Options{Shards: 4}, "has 3 shards, not 4")
	if got := len(open(t, dir, pebble.Options{}).Shards()); got != 3 {
		t.Fatalf("reopened with %d shards", got)
	}
}

func TestBadOptionsAreRefused(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "history")
	expectRefusal(t, dir, pebble.Options{Shards: -1}, "from 1 to 64")
	expectRefusal(t, dir, pebble.Options{Shards: pebble.MaxShards + 1}, "from 1 to 64")
	expectRefusal(t, dir, pebble.Options{MemoryBytes: 128}, "at least 4.0 MiB of memory")
}

func TestUnknownFolderIsRefused(t *testing.T) {
	for _, test := range []struct{ file, content, reason string }{
		{"FORMAT", `{"shards": {"a": 1}, "format": 2}`, "format 2, and this version reads only format 1"},
		{"FORMAT", "", "does not give a format"},
		{"FORMAT", `{"format": 1}`, "does not give a format"},
		{"notes.txt", "mine", `holds "notes.txt" but no FORMAT`},
		{"shard-0", "", `holds "shard-0" but no FORMAT`},
	} {
		dir := t.TempDir()
		must(t, os.WriteFile(filepath.Join(dir, test.file), []byte(test.content), 0o600))
		expectRefusal(t, dir, pebble.Options{}, test.reason)
	}
	file := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(file, nil, 0o600))
	expectRefusal(t, file, pebble.Options{}, "not a directory")
}

func TestFreshMountCountsAsEmpty(t *testing.T) {
	dir := t.TempDir()
	must(t, os.Mkdir(filepath.Join(dir, "lost+found"), 0o700))
	must(t, os.WriteFile(filepath.Join(dir, ".keep"), nil, 0o600))
	if got := len(open(t, dir, pebble.Options{}).Shards()); got != pebble.DefaultShards {
		t.Fatalf("created with %d shards", got)
	}
}

func TestSecondUserIsRefused(t *testing.T) {
	const variable, reason = "WAKUROUTER_TEST_LOCKED_DIR", "another process is using it"
	if dir := os.Getenv(variable); dir != "" {
		expectRefusal(t, dir, pebble.Options{}, reason)
		return
	}
	dir := filepath.Join(t.TempDir(), "history")
	backend := open(t, dir, pebble.Options{})
	eventually(t, func() error { // a new shard deletes its first log in the background
		if logs, _ := filepath.Glob(filepath.Join(dir, "*", "*.log")); len(logs) != pebble.DefaultShards {
			return fmt.Errorf("the logs are %q", logs)
		}
		return nil
	})
	must(t, os.Symlink(dir, dir+"-link"))
	expectRefusal(t, dir, pebble.Options{}, reason)
	expectRefusal(t, dir+"-link", pebble.Options{}, reason)

	second := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
	second.Env = append(os.Environ(), variable+"="+dir)
	if output, err := second.CombinedOutput(); err != nil {
		t.Fatalf("second process: %v\n%s", err, output)
	}
	entries := chat(0, 10, 10)
	storetest.Append(t, backend, entries)
	checkSurvivors(t, backend, entries)
}
