// Package wholefile writes small files that must never be found half written.
package wholefile

import (
	"cmp"
	"os"
	"path/filepath"
	"runtime"
)

// Write leaves the old text or the new, also after a power cut. Only the owner may read the file.
func Write(path string, text []byte) error {
	draft := path + ".new" // A backup leaves out a file of this ending.
	_ = os.Remove(draft)   // One that a crash has left must not pass on its permissions.
	file, err := os.OpenFile(draft, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(text)
	if err = cmp.Or(err, file.Sync(), file.Close()); err == nil {
		err = os.Rename(draft, path)
	}
	if err != nil {
		_ = os.Remove(draft) // The next write tries that again.
		return err
	}
	return syncDir(filepath.Dir(path))
}

func syncDir(path string) error {
	if runtime.GOOS == "windows" {
		return nil // It cannot, and need not.
	}
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return cmp.Or(dir.Sync(), dir.Close())
}
