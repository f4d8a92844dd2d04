package holes

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io/fs"
	"os"
	"time"

	"github.com/wakurouter/wakurouter/messages"
)

const (
	// The file is magic, the state's numbers in big-endian order, and a CRC-32 of both.
	magic = "wakurouter holes 1\n"
	// saveAfter is how long a change waits for others.
	saveAfter = 500 * time.Millisecond
)

// Open takes up the last run's record, before any message comes. Without a sound one the epoch will be new.
func (r *Record) Open() {
	if r.Path == "" {
		return
	}
	data, err := os.ReadFile(r.Path)
	if errors.Is(err, fs.ErrNotExist) {
		return
	}
	var saved state
	if err == nil {
		saved, err = decode(data)
	}
	if err == nil && saved.SavedAt > r.Now() {
		err = errors.New("the clock is behind that of the last run")
	}
	if err != nil {
		r.Log.Warn("cannot tell what history lacks, so event streams from before the restart will be told of a gap", "file", r.Path, "error", err)
		r.begin()
		return
	}
	r.state = saved
	r.inUse.Store(true)
}

// Close saves the record for the last time.
func (r *Record) Close() {
	r.saving.Lock()
	defer r.saving.Unlock()
	if r.inUse.Load() {
		r.write()
	}
	r.closed = true
}

// Warnings tells of a record that cannot be saved.
func (r *Record) Warnings() []*messages.Warning {
	if err := r.problem.Load(); err != nil {
		return []*messages.Warning{messages.Warnf("holes_unsaved", "the record of what history lacks cannot be saved, so after a restart event streams would be told of a gap: %v", *err)}
	}
	return nil
}

// saveSoon is called with mu held.
func (r *Record) saveSoon() {
	if r.due == nil && r.Path != "" && r.inUse.Load() {
		r.due = time.AfterFunc(saveAfter, func() {
			r.saving.Lock()
			defer r.saving.Unlock()
			r.write()
		})
	}
}

// write is called with saving held. It removes a file that it cannot keep true, and tries again.
func (r *Record) write() {
	if r.Path == "" || r.closed {
		return
	}
	now := r.Now()
	r.mu.Lock()
	if r.due != nil {
		r.due.Stop()
	}
	r.state.SavedAt, r.due = now, nil
	data := encode(&r.state)
	r.mu.Unlock()

	err := replaceFile(r.Path, data)
	if err == nil {
		r.problem.Store(nil)
		return
	}
	_ = os.Remove(r.Path) // there may be none
	r.problem.Store(&err)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.saveSoon()
}

func replaceFile(path string, data []byte) error {
	file, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	if err = errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), path)
}

func encode(s *state) []byte {
	data, _ := binary.Append([]byte(magic), binary.BigEndian, s) // a state has a fixed size
	return binary.BigEndian.AppendUint32(data, crc32.ChecksumIEEE(data))
}

func decode(data []byte) (s state, err error) {
	if _, err = binary.Decode(bytes.TrimPrefix(data, []byte(magic)), binary.BigEndian, &s); err != nil || !bytes.Equal(encode(&s), data) {
		return s, errors.New("the file is damaged, or of a newer format")
	}
	return s, nil
}
