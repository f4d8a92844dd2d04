package pebble

import (
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/record"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// witnessFile says how much of a shard's manifest has been synced. Without it
// Pebble would take damage there for a write cut short by a crash, open with
// less history, and delete the tables that it no longer knows. The file is not
// synced itself: a lost or stale one only checks less.
const witnessFile = "SYNCED"

// witnessedManifest updates witnessFile after each sync.
type witnessedManifest struct {
	vfs.File
	disk vfs.FS
	name string
}

// createManifest also syncs the folder. Pebble does not before it points to the
// new manifest, and a loss of power might keep only the pointer.
func (f *fuse) createManifest(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	file, err := f.FS.Create(name, category)
	if err != nil {
		return nil, err
	}
	if err := syncDir(f.FS, f.PathDir(name)); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return witnessedManifest{File: file, disk: f.FS, name: name}, nil
}

func (m witnessedManifest) Sync() error { return m.witness(m.File.Sync()) }

func (m witnessedManifest) SyncData() error { return m.witness(m.File.SyncData()) }

func (m witnessedManifest) witness(syncErr error) error {
	info, err := m.Stat()
	if err = errors.Join(syncErr, err); err != nil {
		return err
	}
	file, err := m.disk.Create(m.disk.PathJoin(m.disk.PathDir(m.name), witnessFile), vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintln(file, m.disk.PathBase(m.name), info.Size())
	return errors.Join(err, file.Close())
}

// checkWhole finds the losses that Pebble would not report, given the names in
// a shard's folder.
func checkWhole(disk vfs.FS, dir string, names []string) error {
	db, err := pebble.Peek(dir, disk)
	if err != nil || !db.Exists {
		return err
	}
	if logs := ofKind(names, logSuffix); len(logs) > 0 {
		if err := checkLog(disk, disk.PathJoin(dir, logs[len(logs)-1])); err != nil {
			return err
		}
	} else if db.OptionsFilename != "" { // which are written after the first log, and from then on there is always one
		return errors.New("its .log file, which holds the newest messages, is missing")
	}
	witness, err := readFile(disk, disk.PathJoin(dir, witnessFile))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	var name string
	var synced int64
	if n, _ := fmt.Sscanln(string(witness), &name, &synced); n != 2 || name != disk.PathBase(db.ManifestFilename) {
		return nil
	}
	manifest, err := disk.Open(db.ManifestFilename)
	if err != nil {
		return err
	}
	defer manifest.Close()
	for records := record.NewReader(manifest, 0); records.Offset() < synced; {
		next, err := records.Next()
		if err == nil {
			_, err = io.Copy(io.Discard, next)
		}
		if err != nil {
			return fmt.Errorf("%s is altered or cut short: %w", name, err)
		}
	}
	return nil
}
