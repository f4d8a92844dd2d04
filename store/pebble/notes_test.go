package pebble_test

import (
	"errors"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/pebble"
)

func expectNote(t *testing.T, notebook store.Notebook, name, want string) {
	t.Helper()
	if got, err := notebook.Note(t.Context(), name); err != nil || got == nil || string(got) != want {
		t.Fatalf("note %q is %q, %v, want %q", name, got, err, want)
	}
}

func TestNotesInMemory(t *testing.T) {
	backend := open(t, "", pebble.Options{})
	if got, err := backend.Note(t.Context(), "bounds"); got != nil || err != nil {
		t.Fatalf("an absent note is %q, %v", got, err)
	}
	notes := map[string]string{"bounds": "a\nb", "empty": "", "../FORMAT": "\x00"}
	for name, value := range notes {
		must(t, backend.SetNote(t.Context(), name, []byte("earlier")))
		must(t, backend.SetNote(t.Context(), name, []byte(value)))
	}
	for name, value := range notes {
		expectNote(t, backend, name, value)
	}
	if backend.SetNote(t.Context(), "", nil) == nil || backend.SetNote(t.Context(), "large", make([]byte, 1<<20)) == nil {
		t.Fatal("a note without a name, or of a megabyte, was taken")
	}
}

func TestNoteChangesWholeAndDurably(t *testing.T) {
	t.Parallel()
	for point, failed := int64(0), true; failed; point++ {
		var left atomic.Int64
		left.Store(1 << 30)
		disk := vfs.NewCrashableMem()
		backend := open(t, memDir, small(intercept(disk, func(op errorfs.Op) error {
			if op.Kind.ReadOrWrite() == errorfs.OpIsWrite && op.Kind != errorfs.OpFileClose && left.Add(-1) < 0 {
				return syscall.ENOSPC
			}
			return nil
		}), 1))
		must(t, backend.SetNote(t.Context(), "bounds", []byte("old")))
		left.Store(point)
		err := backend.SetNote(t.Context(), "bounds", []byte("new"))
		want := "new"
		if failed = errors.Is(err, pebble.ErrDiskFull); failed {
			want = "old"
		}
		expectNote(t, open(t, memDir, small(disk.CrashClone(vfs.CrashCloneCfg{}), 1)), "bounds", want)
	}
}

func TestFirstNoteFormatOutlivesAShardAndShowsDamage(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	closeBackend(t, open(t, dir, pebble.Options{Shards: 1}))
	name := filepath.Join(dir, "note.bounds")
	must(t, os.WriteFile(name, []byte("note 1 cbf43926\n123456789"), 0o600))
	must(t, os.RemoveAll(filepath.Join(dir, "shard-0")))
	must(t, os.Mkdir(filepath.Join(dir, "shard-0"), 0o700))
	backend := open(t, dir, pebble.Options{})
	expectNote(t, backend, "bounds", "123456789")

	must(t, os.WriteFile(name, []byte("note 1 cbf43926\n023456789"), 0o600))
	if got, err := backend.Note(t.Context(), "bounds"); !errors.Is(err, store.ErrDamagedNote) {
		t.Fatalf("an altered note is %q, %v", got, err)
	}
	must(t, backend.SetNote(t.Context(), "bounds", []byte("anew")))
	expectNote(t, backend, "bounds", "anew")
}
