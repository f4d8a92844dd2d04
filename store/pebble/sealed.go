package pebble

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// sealedDraft is renamed to the file being written, which so changes whole or not at all.
const sealedDraft = ".draft"

// seal is the first line of a small file of ours: a version, and a checksum of the rest.
func seal(value []byte) []byte { return fmt.Appendf(nil, "note 1 %08x\n", crc32.ChecksumIEEE(value)) }

// readSealed returns nil if there is no such file.
func readSealed(disk vfs.FS, path string) ([]byte, error) {
	text, err := readFile(disk, path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	_, value, _ := bytes.Cut(text, []byte("\n"))
	if !bytes.HasPrefix(text, seal(value)) {
		return nil, fmt.Errorf("%w: %s does not fit its checksum", ErrDamaged, path)
	}
	return value, nil
}

func writeSealed(disk vfs.FS, path string, value []byte) error {
	dir := disk.PathDir(path)
	draft := disk.PathJoin(dir, sealedDraft)
	if err := writeFile(disk, draft, append(seal(value), value...)); err != nil {
		return err
	}
	if err := disk.Rename(draft, path); err != nil {
		return err
	}
	return syncDir(disk, dir)
}
