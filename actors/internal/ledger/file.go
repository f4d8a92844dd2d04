// Package ledger makes subscriptions, and how far each has come, outlive the process. The
// scribe keeps a file up to date, and Restore fills the next run's roster from it.
package ledger

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"

	"google.golang.org/protobuf/proto"
)

// A file is a header, which is written over, and then a frame for each peer, which is added at
// the end. A frame that no longer counts is zeroed where it stands, so that it tells nothing.
//
//	header: magic, the four numbers of a header, CRC-32C of all those
//	frame:  length of the record, its CRC-32C, a Record
//
// Numbers are big-endian. Of two frames for one peer the later counts.
const (
	magic       = "wakurouter subscriptions 1\n\x00"
	headerSize  = len(magic) + 4*8 + 4
	lengthSize  = 4
	framingSize = lengthSize + 4
)

// header is what holds for all peers.
type header struct {
	// Mark is a receive time. Every subscription has confirmed all up to it, unless its record says otherwise.
	Mark int64
	// Clock is the latest receive time that was settled.
	Clock int64
	// Uptime is the nanoseconds for which all runs together have lasted. TTLs go by it.
	Uptime int64
	// Oldest is the time of the oldest message in history, or zero.
	Oldest int64
}

func checksum(data []byte) uint32 { return crc32.Checksum(data, crc32.MakeTable(crc32.Castagnoli)) }

func (h header) encode() []byte {
	encoded, _ := binary.Append([]byte(magic), binary.BigEndian, h) // it has a fixed size
	return binary.BigEndian.AppendUint32(encoded, checksum(encoded))
}

// contents is what a file held.
type contents struct {
	header
	records map[string]*Record
	// damaged counts the frames that could not be read.
	damaged int
}

func decode(data []byte) (c contents, err error) {
	if !bytes.HasPrefix(data, []byte(magic)) || len(data) < headerSize {
		return c, errors.New("it is not a file of subscriptions in format 1")
	}
	_, _ = binary.Decode(data[len(magic):], binary.BigEndian, &c.header) // it is long enough
	if !bytes.Equal(c.encode(), data[:headerSize]) {
		return c, errors.New("its header is damaged")
	}
	c.records = map[string]*Record{}
	for data = data[headerSize:]; len(data) > 0; {
		if len(data) < framingSize || uint64(binary.BigEndian.Uint32(data)) > uint64(len(data)-framingSize) {
			c.damaged++
			break
		}
		frame := data[:framingSize+int(binary.BigEndian.Uint32(data))]
		data = data[len(frame):]
		body, record := frame[framingSize:], &Record{}
		switch {
		case len(bytes.TrimLeft(frame[lengthSize:], "\x00")) == 0:
		case checksum(body) == binary.BigEndian.Uint32(frame[lengthSize:]) && proto.Unmarshal(body, record) == nil:
			c.records[record.Peer] = record
		default:
			c.damaged++
		}
	}
	return c, nil
}

// place is where a frame stands.
type place struct{ offset, size int64 }

// file is an open ledger. After an error it is good only for closing.
type file struct {
	*os.File
	// pending is the frames that flush will write at end.
	pending []byte
	end     int64
	// erased counts the bytes of the zeroed frames.
	erased int64
}

// create begins a file that takes the place of the one at path when it is installed.
func create(path string) (*file, error) {
	_ = os.Remove(path + ".new") // whatever it is, it must not pass on its permissions
	handle, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	return &file{File: handle, end: int64(headerSize)}, err
}

func (f *file) install(path string) error {
	if err := f.Sync(); err != nil {
		return err
	}
	if err := os.Rename(f.Name(), path); err != nil {
		return err
	}
	return syncDir(path)
}

// Remove deletes the file of subscriptions at path, if there is one.
func Remove(path string) error {
	_ = os.Remove(path + ".new") // it is never read
	if err := os.Remove(path); errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	return syncDir(path)
}

func syncDir(path string) error {
	if runtime.GOOS == "windows" {
		return nil // it cannot, and need not
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

func (f *file) add(record *Record) (place, error) {
	start := len(f.pending)
	pending, err := proto.MarshalOptions{}.MarshalAppend(append(f.pending, make([]byte, framingSize)...), record)
	if err != nil {
		return place{}, err
	}
	frame := pending[start:]
	binary.BigEndian.PutUint32(frame, uint32(len(frame)-framingSize))
	binary.BigEndian.PutUint32(frame[lengthSize:], checksum(frame[framingSize:]))
	at := place{f.end + int64(start), int64(len(frame))}
	if f.pending = pending; len(pending) >= 1<<20 {
		err = f.flush()
	}
	return at, err
}

func (f *file) flush() error {
	_, err := f.WriteAt(f.pending, f.end)
	f.end, f.pending = f.end+int64(len(f.pending)), nil
	return err
}

func (f *file) erase(places []place) error {
	for _, at := range places {
		if _, err := f.WriteAt(make([]byte, at.size-lengthSize), at.offset+lengthSize); err != nil {
			return err
		}
		f.erased += at.size
	}
	return nil
}

func (f *file) setHeader(h header) error {
	_, err := f.WriteAt(h.encode(), 0)
	return err
}

// isWasteful reports whether writing the file anew would pay.
func (f *file) isWasteful() bool { return f.erased > max(f.end/2, 1<<20) }
