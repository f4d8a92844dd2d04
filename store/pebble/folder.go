package pebble

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"
)

const (
	formatVersion = 1

	formatFile = "FORMAT"
	// draftFile is written first and becomes formatFile last, so that an archive
	// whose creation was cut short is never mistaken for one that lost a file.
	draftFile = "FORMAT.new"
	lockFile  = "LOCK"
)

// layout is the content of formatFile.
type layout struct {
	Format int `json:"format"`
	Shards int `json:"shards"`
}

// folder is the directory of an archive.
type folder struct {
	fs  vfs.FS
	dir string
	layout
	// unfinished says that the archive is being created, and holds no entry yet.
	unfinished bool
}

func (f *folder) path(name string) string { return f.fs.PathJoin(f.dir, name) }

func (f *folder) shardDir(i int) string { return f.path(fmt.Sprintf("shard-%d", i)) }

// claim locks the folder and readies it for its shards to be opened.
func (f *folder) claim(options Options) (io.Closer, error) {
	// A refusal must change nothing, so look before making even the lock.
	if err := f.inspect(options); err != nil {
		return nil, err
	}
	if err := makeDir(f.fs, f.dir); err != nil {
		return nil, err
	}
	lock, err := f.fs.Lock(f.path(lockFile))
	if _, uncreatable := errors.AsType[*fs.PathError](err); uncreatable {
		return nil, err
	} else if err != nil {
		return nil, fmt.Errorf("another process is using it (%w)", err)
	}
	if err = f.inspect(options); err == nil && f.unfinished {
		err = f.begin()
	}
	if err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return lock, nil
}

// inspect finds the layout that the archive has or will have.
func (f *folder) inspect(options Options) error {
	names, err := f.fs.List(f.dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if f.unfinished = !slices.Contains(names, formatFile); !f.unfinished {
		if err := f.readLayout(); err != nil {
			return err
		}
		return options.check(f.Shards)
	}
	if names = slices.DeleteFunc(names, incidental); len(names) > 0 && !slices.Contains(names, draftFile) {
		return fmt.Errorf("it holds %q but no %s file, so it is not an archive or not a whole one", slices.Min(names), formatFile)
	}
	f.layout = layout{Format: formatVersion, Shards: cmp.Or(options.Shards, DefaultShards)}
	return options.check(f.Shards)
}

// incidental reports whether a folder that holds the name may still be empty.
func incidental(name string) bool {
	return name == lockFile || name == "lost+found" || strings.HasPrefix(name, ".")
}

func (f *folder) readLayout() error {
	text, err := readFile(f.fs, f.path(formatFile))
	if err != nil {
		return err
	}
	f.layout, err = parseLayout(text)
	return err
}

func parseLayout(text []byte) (layout, error) {
	var l layout
	// A later format may give the other fields other types, so its number comes first.
	err := json.Unmarshal(bytes.TrimPrefix(text, []byte("\ufeff")), &l)
	if l.Format > formatVersion {
		return l, fmt.Errorf("it has format %d, and this version reads only format %d: upgrade wakurouter", l.Format, formatVersion)
	}
	if err != nil || l.Format < 1 || l.Shards < 1 || l.Shards > MaxShards {
		return l, fmt.Errorf("%w: its %s file does not give a format and a shard count", ErrDamaged, formatFile)
	}
	return l, nil
}

// begin writes the draft layout, and makes an empty folder for each shard.
func (f *folder) begin() error {
	for i := range MaxShards {
		if _, err := f.fs.Stat(f.shardDir(i)); err == nil {
			if err := f.fs.RemoveAll(f.shardDir(i)); err != nil {
				return err
			}
		}
	}
	text, err := json.Marshal(f.layout)
	if err != nil {
		return err
	}
	if err := syncDir(f.fs, f.dir); err != nil {
		return err
	}
	if err := writeFile(f.fs, f.path(draftFile), append(text, '\n')); err != nil {
		return err
	}
	if err := syncDir(f.fs, f.dir); err != nil {
		return err
	}
	for i := range f.Shards {
		if err := makeDir(f.fs, f.shardDir(i)); err != nil {
			return err
		}
	}
	return nil
}

// finish makes the layout final. It syncs even an old one, in case the process
// that renamed it was killed just afterwards.
func (f *folder) finish() error {
	if f.unfinished {
		if err := f.fs.Rename(f.path(draftFile), f.path(formatFile)); err != nil {
			return err
		}
	}
	return syncDir(f.fs, f.dir)
}
