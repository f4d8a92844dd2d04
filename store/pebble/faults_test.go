package pebble_test

import (
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/store"
	"github.com/wakurouter/wakurouter/store/internal/storetest"
	"github.com/wakurouter/wakurouter/store/pebble"
)

// appendUntilRefused returns the entries that were acknowledged, and the first
// that were not.
func appendUntilRefused(t *testing.T, shard store.Shard, batches int) (acknowledged, refused []*messages.Entry, err error) {
	for i := range batches {
		batch := chat(2*i, 2, 24<<10)
		if _, err := shard.Append(t.Context(), batch); err != nil {
			return acknowledged, batch, err
		}
		acknowledged = append(acknowledged, batch...)
	}
	return acknowledged, nil, nil
}

func TestWritesAreRefusedUntilTheDiskRecovers(t *testing.T) {
	t.Parallel()
	on := func(name string, kinds func(errorfs.Op) bool) func(errorfs.Op) bool {
		return func(op errorfs.Op) bool { return strings.Contains(op.Path, name) && kinds(op) }
	}
	isWrite := func(op errorfs.Op) bool { return op.Kind == errorfs.OpFileWrite }
	isCreate := func(op errorfs.Op) bool { return op.Kind == errorfs.OpCreate }
	for name, test := range map[string]struct {
		fails func(errorfs.Op) bool
		cause syscall.Errno
		state error
	}{
		"every sync":     {isSync, syscall.EIO, pebble.ErrDiskFailing},
		"full disk":      {isWrite, syscall.ENOSPC, pebble.ErrDiskFull},
		"no descriptors": {isCreate, syscall.EMFILE, pebble.ErrDiskFailing},
		"log sync":       {on(".log", isSync), syscall.EIO, pebble.ErrDiskFailing},
		"table write":    {on(".sst", isWrite), syscall.EDQUOT, pebble.ErrDiskFull},
		"manifest sync":  {on("MANIFEST", isSync), syscall.EIO, pebble.ErrDiskFailing},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var broken atomic.Bool
			disk := vfs.NewCrashableMem()
			options := small(intercept(disk, func(op errorfs.Op) error {
				if broken.Load() && test.fails(op) {
					return test.cause
				}
				return nil
			}), 1)
			backend := open(t, memDir, options)
			shard, before := backend.Shards()[0], chat(5000, 20, 100)
			storetest.Append(t, backend, before)

			broken.Store(true)
			acknowledged, refused, err := appendUntilRefused(t, shard, 1000)
			acknowledged = append(acknowledged, before...)
			_, retryErr := shard.Append(t.Context(), refused)
			_, usageErr := shard.Usage(t.Context())
			for _, err := range []error{err, retryErr, usageErr} {
				if !errors.Is(err, test.state) || !errors.Is(err, test.cause) {
					t.Fatalf("got %v, want %q because of %q", err, test.state, test.cause)
				}
			}
			if held := storetest.Contents(t, backend); len(held) < len(acknowledged) {
				t.Fatalf("reads find %d of %d entries during the fault", len(held), len(acknowledged))
			}

			broken.Store(false)
			eventually(t, func() error { _, err := shard.Usage(t.Context()); return err })
			storetest.Append(t, backend, refused)
			wreck := disk.CrashClone(vfs.CrashCloneCfg{})
			checkSurvivors(t, open(t, memDir, small(wreck, 1)), append(acknowledged, refused...))
		})
	}
}

// The disk fails for good at each point in turn: creation, commit, log rotation,
// flush, compaction and Close. Left to itself, Pebble would exit, panic or hang.
func TestDiskFailsAtEveryPoint(t *testing.T) {
	t.Parallel()
	for point, reached := int64(0), true; reached; point += 1 + point/30 {
		var changes atomic.Int64
		disk := vfs.NewCrashableMem()
		failing := intercept(disk, func(op errorfs.Op) error {
			if op.Kind.ReadOrWrite() == errorfs.OpIsWrite && op.Kind != errorfs.OpFileClose && changes.Add(1) > point {
				return syscall.EIO
			}
			return nil
		})
		var acknowledged []*messages.Entry
		backend, err := pebble.Open(memDir, small(failing, 1))
		if err == nil {
			acknowledged, _, err = appendUntilRefused(t, backend.Shards()[0], 20)
			closeBackend(t, backend)
		}
		if err != nil && !errors.Is(err, syscall.EIO) {
			t.Fatalf("point %d: the error hides its cause: %v", point, err)
		}
		reached = changes.Load() > point

		backend = open(t, memDir, small(disk.CrashClone(vfs.CrashCloneCfg{}), 1))
		checkSurvivors(t, backend, acknowledged)
		closeBackend(t, backend)
	}
}

func TestOpensOnAFullDiskForReading(t *testing.T) {
	t.Parallel()
	disk, entries := vfs.NewMem(), chat(0, 100, 1<<10)
	backend := open(t, memDir, small(disk, 1))
	storetest.Append(t, backend, entries)
	closeBackend(t, backend)

	var freed atomic.Bool
	backend = open(t, memDir, small(intercept(disk, func(op errorfs.Op) error {
		if op.Kind == errorfs.OpFileWrite && !freed.Load() {
			return syscall.ENOSPC
		}
		return nil
	}), 1))
	storetest.Check(t, backend, entries, storetest.NewGenerator(1), 10)
	shard, more := backend.Shards()[0], chat(100, 1, 1<<10)
	if _, err := shard.Append(t.Context(), more); !errors.Is(err, pebble.ErrDiskFull) {
		t.Fatalf("append to a full disk: %v", err)
	}
	freed.Store(true)
	eventually(t, func() error { _, err := shard.Append(t.Context(), more); return err })
	checkSurvivors(t, backend, append(entries, more...))
}

type meteredDisk struct {
	vfs.FS
	free atomic.Uint64
}

func (d *meteredDisk) GetDiskUsage(string) (vfs.DiskUsage, error) {
	return vfs.DiskUsage{AvailBytes: d.free.Load()}, nil
}

func TestWritesStopAtTheReserveAndTrimGoesOn(t *testing.T) {
	disk, entries := &meteredDisk{FS: vfs.NewMem()}, chat(0, 20, 100)
	disk.free.Store(pebble.DefaultMinFreeBytes)
	backend := open(t, memDir, small(disk, 1))
	shard := backend.Shards()[0]
	storetest.Append(t, backend, entries[:10])

	disk.free.Store(pebble.DefaultMinFreeBytes - 1)
	_, appendErr := shard.Append(t.Context(), entries[10:])
	usage, usageErr := shard.Usage(t.Context())
	if !errors.Is(appendErr, pebble.ErrDiskFull) || !errors.Is(usageErr, pebble.ErrDiskFull) || usage.Messages != 10 {
		t.Fatalf("below the reserve: append %v, usage %+v, %v", appendErr, usage, usageErr)
	}
	if removed, err := backend.Trim(t.Context(), store.Retention{Messages: 4}, at(0)); removed != 6 || err != nil {
		t.Fatalf("trim removed %d entries: %v", removed, err)
	}

	disk.free.Store(pebble.DefaultMinFreeBytes)
	storetest.Append(t, backend, entries[10:])
	storetest.Check(t, backend, entries[6:], storetest.NewGenerator(1), 10)
}

func TestSlowSyncHoldsUpOnlyItsOwnAppend(t *testing.T) {
	var slow atomic.Bool
	stuck, release := make(chan struct{}), make(chan struct{})
	backend := open(t, memDir, small(intercept(vfs.NewMem(), func(op errorfs.Op) error {
		if isSync(op) && strings.Contains(op.Path, "shard-0") && slow.CompareAndSwap(true, false) {
			close(stuck)
			<-release
		}
		return nil
	}), 2))
	unstick := sync.OnceFunc(func() { close(release) })
	defer unstick()
	before, during := chat(0, 20, 100), storetest.Split(chat(20, 20, 100), 2)
	storetest.Append(t, backend, before)

	slow.Store(true)
	done := make(chan error, 1)
	go func() {
		_, err := backend.Shards()[0].Append(t.Context(), during[0])
		done <- err
	}()
	<-stuck
	storetest.Append(t, backend, during[1])
	want := len(before) + len(during[1])
	if held, usage := storetest.Contents(t, backend), storetest.Usage(t, backend); len(held) < want || usage.Messages != int64(want) {
		t.Fatalf("beside a slow sync, reads find %d entries and usage %d, want %d", len(held), usage.Messages, want)
	}
	if len(done) > 0 {
		t.Fatalf("append returned %v before its sync", <-done)
	}
	unstick()
	if err := <-done; err != nil {
		t.Fatal(err)
	}
}
