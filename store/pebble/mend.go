package pebble

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"slices"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// Pebble cannot compact a damaged table, and tries for ever while new ones pile up on it. So
// a shard that meets one closes, puts in its place a table of the rows that can still be
// read, and opens again. The calls that were in progress wait, and then start over.

// mendedFile becomes the table that it replaces.
const mendedFile = ".mended"

var errRetired = errors.New("the shard is being mended")

// notice reports whether an error may come from a damaged table, and if so raises the alarm.
func (e *engine) notice(err error) bool {
	if failed, is := errors.AsType[*fs.PathError](err); is && isTable(failed.Path) && !isRefusal(err) {
		e.suspect(failed.Path)
		return true
	}
	if pebble.IsCorruptionError(err) || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, fs.ErrNotExist) {
		signal(e.alarm)
		return true
	}
	return false
}

func (e *engine) suspect(path string) {
	e.suspecting.Lock()
	defer e.suspecting.Unlock()
	e.suspects[e.fuse.PathBase(path)] = true
	signal(e.alarm)
}

func signal(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

// damagedTables checks an engine's suspects, and its tables that have gone or changed size.
func (s *shard) damagedTables(e *engine) []tableFile {
	if e.frozen {
		return nil
	}
	e.suspecting.Lock()
	suspects := e.suspects
	e.suspects = map[string]bool{}
	e.suspecting.Unlock()

	files, err := e.tableFiles()
	if files = s.damagedAmong(e.fuse, files, suspects); err == nil && len(files) > 0 {
		files, err = e.stillUsed(files)
	}
	if err != nil {
		s.log.Warn("looking for damaged tables", "error", err)
	}
	return files
}

func (s *shard) damagedAmong(disk vfs.FS, files []tableFile, suspects map[string]bool) []tableFile {
	return slices.DeleteFunc(files, func(file tableFile) bool {
		info, err := disk.Stat(s.path(file.name))
		doubted := suspects[file.name] || err != nil || info.Size() != file.size
		return !doubted || !errors.Is(checkTable(disk, s.path(file.name)), ErrDamaged)
	})
}

// stillUsed leaves out the tables that a compaction has replaced meanwhile.
func (e *engine) stillUsed(files []tableFile) ([]tableFile, error) {
	live, err := e.tableFiles()
	return slices.DeleteFunc(files, func(file tableFile) bool {
		return !slices.ContainsFunc(live, func(other tableFile) bool { return other.name == file.name })
	}), err
}

// guard heals the damage that Pebble's own work meets.
func (s *shard) guard(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.alarm:
		}
		if e, err := s.try(ctx, func(*engine) error { return nil }); err == nil && !s.heal(e) {
			select { // a false alarm may be raised again at once
			case <-ctx.Done():
			case <-time.After(compactionRetryDelay):
			}
		}
	}
}

// heal mends the damage that an engine has met, and reports whether another has taken its place.
func (s *shard) heal(e *engine) (replaced bool) {
	s.healing.Lock()
	defer s.healing.Unlock()
	var damaged []tableFile
	current, _ := s.try(context.Background(), func(current *engine) error {
		if current == e {
			damaged = s.damagedTables(e)
		}
		return nil
	})
	if len(damaged) > 0 {
		e.retire(errRetired)
		s.reopen(damaged)
	}
	return current != e || len(damaged) > 0
}

// mend replaces damaged tables. The shard is closed.
func (s *shard) mend(damaged []tableFile) error {
	for _, file := range damaged {
		s.damaged.Store(true)
		s.log.Error("history is damaged: keeping what can be read of a table; stop the node and run wakurouter repair", "file", s.path(file.name))
		if err := s.mendTable(file); err != nil {
			_ = s.options.FS.Remove(s.path(mendedFile)) // it takes room, if it is there
			return diskFault(err)
		}
	}
	return nil
}

func (s *shard) mendTable(file tableFile) error {
	disk := s.options.FS
	wreck, err := readWreck(disk, s.path(file.name))
	if err != nil {
		return err
	}
	sound, err := wreck.rewrite()
	if err != nil {
		return err
	}
	if err := writeFile(disk, s.path(mendedFile), sound); err != nil {
		return err
	}
	if err := validate(disk, s.path(mendedFile)); err != nil {
		return err
	}
	// The record comes first, so that no crash can hide that rows are gone.
	record, err := s.readDamage()
	if err != nil {
		return err
	}
	record.add(file.keys)
	if err := s.writeDamage(record); err != nil {
		return err
	}
	if err := disk.Rename(s.path(mendedFile), s.path(file.name)); err != nil {
		return err
	}
	return syncDir(disk, s.dir)
}
