package pebble

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"sync"
	"syscall"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/vfs"
)

const tableSuffix = ".sst"

func isTable(name string) bool { return strings.HasSuffix(name, tableSuffix) }

// tableFile is one of Pebble's tables, as its manifest describes it.
type tableFile struct {
	name string
	size int64
	keys span
}

// tableOptions are those with which every table is written.
var tableOptions = sync.OnceValue(func() *pebble.Options {
	options := tuning(Options{Shards: 1})
	options.EnsureDefaults()
	return options
})

func newTableFile(number fmt.Stringer, table pebble.TableInfo) tableFile {
	keys := span{From: bytes.Clone(table.Smallest.UserKey), To: append(bytes.Clone(table.Largest.UserKey), 0)}
	return tableFile{name: number.String() + tableSuffix, size: int64(table.Size), keys: keys}
}

// tableFiles lists the tables that an engine is made of. It fails if one was missing when that opened.
func (e *engine) tableFiles() (files []tableFile, err error) {
	levels, err := e.SSTables()
	for _, table := range slices.Concat(levels...) {
		files = append(files, newTableFile(table.BackingSSTNum, table.TableInfo))
	}
	return files, err
}

// listTables lists those of a shard that is not open, missing or not. It changes nothing.
func listTables(disk vfs.FS, dir string) (files []tableFile, err error) {
	exists, err := checkFolder(disk, dir)
	if err != nil || !exists {
		return nil, err
	}
	options := tuning(Options{Shards: 1, MemoryBytes: DefaultMemoryBytes})
	quiet := &engine{fuse: newFuse(disk), log: discard}
	options.FS, options.Logger, options.ReadOnly, options.DisableTableStats = disk, quiet, true, true
	db, err := pebble.Open(dir, options)
	if err != nil {
		return nil, unopenable(dir, err)
	}
	for _, level := range db.DebugCurrentVersion().Levels { // which stands still, as nothing is written
		for table := range level.All() {
			files = append(files, newTableFile(table.TableBacking.DiskFileNum, table.TableInfo()))
		}
	}
	return files, db.Close()
}

// checkTable reads a whole table. Its error wraps ErrDamaged if the file is to blame.
func checkTable(disk vfs.FS, path string) error {
	err := validate(disk, path)
	if err == nil || isRefusal(err) {
		return err
	}
	return fmt.Errorf("%w: %s: %w", ErrDamaged, path, err)
}

// isRefusal reports whether the system would not read a file that may well be whole. EIO is
// not that: it is how a bad sector shows, and a flipped bit on a file system with checksums.
func isRefusal(err error) bool {
	errno, is := errors.AsType[syscall.Errno](err)
	return is && errno != syscall.EIO && !errno.Is(fs.ErrNotExist)
}

func validate(disk vfs.FS, path string) error {
	file, err := disk.Open(path)
	if err != nil {
		return err
	}
	readable, err := sstable.NewSimpleReadable(file)
	if err != nil {
		return errors.Join(err, file.Close())
	}
	table, err := sstable.NewReader(context.Background(), readable, tableOptions().MakeReaderOptions())
	if err != nil {
		return errors.Join(err, file.Close())
	}
	return errors.Join(table.ValidateBlockChecksums(), table.Close())
}
