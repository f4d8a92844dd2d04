package pebble_test

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store/internal/storetest"
	"github.com/wakurouter/wakurouter/store/pebble"
)

// loggedArchive returns a closed archive of one shard, whose logs have a commit for each entry.
func loggedArchive(t *testing.T, size int) (dir string, entries []*messages.Entry) {
	dir, entries = t.TempDir(), chat(0, 33, size)
	backend := open(t, dir, pebble.Options{Shards: 1})
	for i := range entries {
		storetest.Append(t, backend, entries[i:i+1])
	}
	closeBackend(t, backend)
	return dir, entries
}

func expectRepairToKeep(t *testing.T, dir string, disk vfs.FS, least int) {
	t.Helper()
	repaired, err := pebble.Repair(t.Context(), dir, pebble.Options{FS: disk}, nil)
	held := len(storetest.Contents(t, open(t, dir, pebble.Options{})))
	if err != nil || len(repaired.Shards) != 1 || held < least {
		t.Fatalf("the repair gave %+v, %v, and %d entries are left, want %d", repaired, err, held, least)
	}
}

// Pebble finds only the damage in an older log, and takes the others for the end that a crash leaves.
func TestDamageInALogIsNotTakenForItsEnd(t *testing.T) {
	t.Parallel()
	for name, size := range map[string]int{"of one page": 100, "that is not the newest": 60 << 10, "of large commits": 100 << 10} {
		t.Run(name, func(t *testing.T) {
			dir, entries := loggedArchive(t, size)
			path, log := largest(t, dir, "*.log")
			log[len(log)*21/40] ^= 1
			must(t, os.WriteFile(path, log, 0o600))
			if damaged, err := pebble.Backup(t.Context(), dir, filepath.Join(t.TempDir(), "copy")); !errors.Is(err, pebble.ErrDamaged) {
				t.Errorf("the backup gave %q, %v, want damage", damaged, err)
			}
			expectRepairToKeep(t, dir, nil, len(entries)-1)
		})
	}
}

// The first release wrote messages to a shard's first log, which has a format of its own.
func TestTheFirstLogOfAShardIsRebuiltFrom(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS("testdata/first-log")))
	manifest, _ := largest(t, dir, "MANIFEST-*")
	must(t, os.Remove(manifest))
	expectRepairToKeep(t, dir, nil, 5)
}

func TestABadSectorInALogIsRepaired(t *testing.T) {
	t.Parallel()
	dir, entries := loggedArchive(t, 100<<10)
	path, _ := largest(t, dir, "*.log")
	onTheSector, err := os.Stat(path)
	must(t, err)
	must(t, os.Link(path, filepath.Join(t.TempDir(), "kept"))) // so that no new file takes its identity
	expectRepairToKeep(t, dir, intercept(vfs.Default, func(op errorfs.Op) error {
		if op.Kind == errorfs.OpFileRead || op.Kind == errorfs.OpFileReadAt && op.Offset == 64<<10 {
			if file, err := os.Stat(op.Path); err == nil && os.SameFile(file, onTheSector) {
				return syscall.EIO
			}
		}
		return nil
	}), len(entries)-1)
}
