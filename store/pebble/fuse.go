package pebble

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
)

const (
	logSuffix            = ".log"
	compactionRetryDelay = 200 * time.Millisecond
)

// fuse is the file system that Pebble sees. Pebble exits or panics if it cannot
// write its log or manifest, so it is never told. Instead the first failure
// blows the fuse, and from then on nothing changes on disk: the files stay as a
// crash at that moment would have left them, which Pebble knows how to recover
// from. Meanwhile the database still answers reads and can be closed.
//
// So a write is durable only if the fuse is still whole after its commit.
type fuse struct {
	vfs.FS
	// intact ends when the fuse blows, with the fault as its cause.
	intact context.Context
	blow   context.CancelCauseFunc
	// spill takes the files made afterwards, since Pebble reads back what it flushes.
	spill *vfs.MemFS

	// While it opens, Pebble may remove its last log before it makes the next. That
	// is put off, so that a folder without a log is always a damaged one.
	mu      sync.Mutex
	open    bool
	oldLogs []string
}

func newFuse(disk vfs.FS) *fuse {
	intact, blow := context.WithCancelCause(context.Background())
	return &fuse{FS: disk, intact: intact, blow: blow, spill: vfs.NewMem()}
}

// err returns the fault that blew the fuse, if any.
func (f *fuse) err() error { return context.Cause(f.intact) }

// guard makes a change to the disk, unless the fuse has blown, and reports
// whether it was made.
func (f *fuse) guard(change func() error) bool {
	if f.intact.Err() != nil {
		return false
	}
	err := change()
	if err != nil {
		f.blow(diskFault(err))
	}
	return err == nil
}

func diskFault(err error) error {
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		return fmt.Errorf("%w: %w", ErrDiskFull, err)
	}
	return fmt.Errorf("%w: %w", ErrDiskFailing, err)
}

func (f *fuse) Create(name string, category vfs.DiskWriteCategory) (file vfs.File, err error) {
	create := f.FS.Create
	if strings.HasPrefix(f.PathBase(name), "MANIFEST-") {
		create = f.createManifest
	}
	if f.guard(func() error { file, err = create(name, category); return err }) {
		return &fusedFile{File: file, fuse: f, table: isTable(name)}, nil
	}
	if category == "pebble-compaction" {
		// It could outgrow memory, so it fails; and slowly, for Pebble retries at once.
		time.Sleep(compactionRetryDelay)
		return nil, f.err()
	}
	return f.spill.Create(f.PathBase(name), category)
}

func (f *fuse) Open(name string, options ...vfs.OpenOption) (vfs.File, error) {
	if file, err := f.spill.Open(f.PathBase(name)); err == nil {
		return file, nil
	}
	return f.FS.Open(name, options...)
}

func (f *fuse) Stat(name string) (vfs.FileInfo, error) {
	if info, err := f.spill.Stat(f.PathBase(name)); err == nil {
		return info, nil
	}
	return f.FS.Stat(name)
}

func (f *fuse) OpenDir(name string) (vfs.File, error) {
	dir, err := f.FS.OpenDir(name)
	if err != nil {
		return nil, err
	}
	return &fusedFile{File: dir, fuse: f}, nil
}

func (f *fuse) Rename(from, to string) error {
	f.guard(func() error { return f.FS.Rename(from, to) })
	return nil
}

func (f *fuse) Remove(name string) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.open && strings.HasSuffix(name, logSuffix) {
		f.oldLogs = append(f.oldLogs, name)
	} else {
		f.remove(name)
	}
	return nil
}

// opened is called once Pebble has opened.
func (f *fuse) opened() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.open = true
	for _, name := range f.oldLogs {
		f.remove(name)
	}
}

func (f *fuse) remove(name string) {
	f.guard(func() error {
		if err := f.FS.Remove(name); !errors.Is(err, os.ErrNotExist) {
			return err
		}
		return nil
	})
}

func (f *fuse) Unwrap() vfs.FS { return f.FS }

// fusedFile is a file or folder that was opened for writing behind a fuse.
type fusedFile struct {
	vfs.File
	fuse *fuse
	// Pebble survives a failure to write a table, and must hear of it, or it would
	// go on to read a table that is not whole.
	table bool
}

func (f *fusedFile) guard(change func() error) error {
	if !f.fuse.guard(change) && f.table {
		return f.fuse.err()
	}
	return nil
}

func (f *fusedFile) Write(data []byte) (int, error) {
	if err := f.guard(func() error { _, err := f.File.Write(data); return err }); err != nil {
		return 0, err
	}
	return len(data), nil
}

func (f *fusedFile) Sync() error { return f.guard(f.File.Sync) }

func (f *fusedFile) SyncData() error { return f.guard(f.File.SyncData) }

func (f *fusedFile) SyncTo(length int64) (full bool, err error) {
	err = f.guard(func() (err error) { full, err = f.File.SyncTo(length); return err })
	return full, err
}

// Preallocate declines, so that a log takes no more disk than it holds.
func (f *fusedFile) Preallocate(_, _ int64) error { return nil }

func (f *fusedFile) Close() error {
	err := f.File.Close()
	return f.guard(func() error { return err })
}
