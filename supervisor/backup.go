package supervisor

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/wakurouter/wakurouter/store/pebble"
)

const (
	// unfinishedFile is the first file of a backup, and is removed last. No node starts beside it.
	unfinishedFile = "BACKUP-UNFINISHED"
	unfinishedText = "This backup is still being made, or was cut short. It is not whole.\n"
	// savedSubscriptionsFile is a name that no node reads. A backup lacks the messages that came
	// after it, so a node that believed its subscriptions would answer pings over a gap.
	savedSubscriptionsFile = subscriptionsFile + ".saved"
	// addressesFile and recordFile are where the command keeps those of a running node.
	addressesFile, recordFile = "addresses", "record"
)

// BackedUp is what Backup has copied.
type BackedUp struct {
	Bytes int64
	// History and Key say whether the data directory had them.
	History, Key bool
	// Damaged are the files and folders whose damage was copied with them.
	Damaged []string
	// Skipped are the things that are neither files nor folders, and links to folders.
	Skipped []string
}

// Backup copies a data directory to dest, which must be empty or absent, and is then a data
// directory itself. A node may be running on the source, in any process: the copy has every
// message that it had acknowledged and still kept. A node started on the copy has no subscriptions.
func Backup(ctx context.Context, dataDir, dest string) (BackedUp, error) {
	if err := checkDataDir(dataDir); err != nil {
		return BackedUp{}, err
	}
	dest = filepath.Clean(dest)
	if err := checkDestination(dataDir, dest); err != nil {
		return BackedUp{}, fmt.Errorf("cannot back up to %s: %w", dest, withoutPath(err))
	}
	mark := filepath.Join(dest, unfinishedFile)
	err := os.MkdirAll(dest, 0o700)
	if err == nil {
		err = createFile(mark, strings.NewReader(unfinishedText), 0o600) // which also keeps a second backup out
	}
	if err != nil {
		return BackedUp{}, fmt.Errorf("cannot back up to %s: %w", dest, withoutPath(err))
	}
	var copied BackedUp
	if err := errors.Join(syncDir(dest), syncDir(filepath.Dir(dest)), copied.fill(ctx, dataDir, dest)); err != nil {
		return BackedUp{}, errors.Join(fmt.Errorf("no backup was made: %w", err), discardBackup(dest))
	}
	if err := os.Remove(mark); err != nil {
		return BackedUp{}, err
	}
	copied.Bytes = sizeOf(dest)
	return copied, syncDir(dest)
}

// checkDataDir refuses a directory on which no node has run.
func checkDataDir(dir string) error {
	if _, err := os.ReadDir(dir); err != nil {
		return fmt.Errorf("cannot read data directory %s: %w", dir, withoutPath(err))
	}
	if err := checkFinished(dir); err != nil {
		return err
	}
	if !slices.ContainsFunc([]string{lockFile, keyFile, historyFolder}, func(name string) bool { return exists(dir, name) }) {
		return fmt.Errorf("%s is not the data directory of a node", dir)
	}
	return nil
}

func checkFinished(dir string) error {
	if exists(dir, unfinishedFile) {
		return fmt.Errorf("data directory %s is a backup that was not finished: delete it, and make another", dir)
	}
	return nil
}

func exists(dir, name string) bool {
	_, err := os.Lstat(filepath.Join(dir, name))
	return err == nil
}

func checkDestination(dataDir, dest string) error {
	if isInside(dest, dataDir) || isInside(dest, filepath.Join(dataDir, historyFolder)) {
		return errors.New("it is inside the data directory")
	}
	entries, err := os.ReadDir(dest)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	for _, entry := range entries {
		if entry.Name() != "lost+found" {
			return fmt.Errorf("it is not empty, but holds %q", entry.Name())
		}
	}
	return nil
}

// isInside reports whether a path, which need not exist, is a folder or lies below it, by any name.
func isInside(path, folder string) bool {
	outer, err := os.Stat(folder)
	if err != nil {
		return false
	}
	for path, err = filepath.Abs(path); err == nil; path = filepath.Dir(path) {
		if resolved, err := filepath.EvalSymlinks(path); err == nil {
			path = resolved
		}
		if info, err := os.Stat(path); err == nil && os.SameFile(info, outer) {
			return true
		}
		if filepath.Dir(path) == path {
			break
		}
	}
	return false
}

// fill copies history last, so that no record of progress is ahead of it.
func (b *BackedUp) fill(ctx context.Context, dataDir, dest string) error {
	err := b.copyFolder(dataDir, dest, map[string]string{
		lockFile: "", addressesFile: "", recordFile: "", historyFolder: "", "lost+found": "",
		savedSubscriptionsFile: "", subscriptionsFile: savedSubscriptionsFile,
		holesFile: "", holesFile + ".new": "", // which would vouch for the messages that came after the backup
	})
	if b.Key, b.History = exists(dest, keyFile), exists(dataDir, historyFolder); err == nil && b.History {
		b.Damaged, err = pebble.Backup(ctx, filepath.Join(dataDir, historyFolder), filepath.Join(dest, historyFolder))
	}
	return errors.Join(err, syncDir(dest))
}

// copyFolder gives some entries other names, and leaves out those that it would give none.
func (b *BackedUp) copyFolder(dir, dest string, renamed map[string]string) error {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		name, special := renamed[entry.Name()]
		if !special {
			name = entry.Name()
		}
		if name == "" || strings.HasSuffix(name, ".new") {
			continue
		}
		from, to := filepath.Join(dir, entry.Name()), filepath.Join(dest, name)
		switch info, statErr := os.Stat(from); {
		case statErr != nil:
			err = statErr
		case info.Mode().IsRegular():
			err = copyFile(from, to, info.Mode().Perm())
		case entry.IsDir():
			if err = os.Mkdir(to, info.Mode().Perm()|0o700); err == nil {
				err = b.copyFolder(from, to, nil)
			}
		default:
			b.Skipped = append(b.Skipped, from)
		}
		// A node may delete a file at any time.
		if err != nil && (!errors.Is(err, fs.ErrNotExist) || exists(dir, entry.Name())) {
			return err
		}
	}
	return syncDir(dest)
}

func copyFile(from, to string, mode fs.FileMode) error {
	file, err := os.Open(from)
	if err != nil {
		return err
	}
	defer file.Close()
	return createFile(to, file, mode)
}

func createFile(path string, content io.Reader, mode fs.FileMode) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return err
	}
	_, err = io.Copy(file, content)
	return errors.Join(err, file.Sync(), file.Close())
}

// discardBackup removes the mark last, and only if all else is gone.
func discardBackup(dest string) error {
	entries, err := os.ReadDir(dest)
	for _, entry := range entries {
		if name := entry.Name(); name != unfinishedFile && name != "lost+found" {
			err = errors.Join(err, os.RemoveAll(filepath.Join(dest, name)))
		}
	}
	if err != nil {
		return err
	}
	return os.Remove(filepath.Join(dest, unfinishedFile))
}

// sizeOf adds up the files that it can see.
func sizeOf(dir string) (size int64) {
	_ = fs.WalkDir(os.DirFS(dir), ".", func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			if info, err := entry.Info(); err == nil {
				size += info.Size()
			}
		}
		return nil
	})
	return size
}
