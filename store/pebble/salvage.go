package pebble

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"math/bits"
	"syscall"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/objstorage"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/sstable/block"
	"github.com/cockroachdb/pebble/v2/sstable/colblk"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// A table is a run of blocks, those with rows first. After each comes a byte for its
// compression, which is zero here, and a checksum of both.
const (
	sectorSize = 4 << 10
	// A block of rows has its header after a number, and more columns than any other block.
	rowsHeaderAt, rowsHeaderEnd, rowsColumns = 4, 11, 7
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// wreck is the content of a damaged table.
type wreck struct {
	data []byte
	// table is nil if the end of the file, which says where the blocks are, is damaged.
	table *sstable.Reader
}

func readWreck(disk vfs.FS, path string) (*wreck, error) {
	data, err := readSectors(disk, path)
	if err != nil {
		return nil, err
	}
	var file objstorage.MemObj
	if err := file.Write(bytes.Clone(data)); err != nil {
		return nil, err
	}
	// A reader of memory holds nothing that needs closing.
	table, _ := sstable.NewReader(context.Background(), &file, tableOptions().MakeReaderOptions())
	return &wreck{data: data, table: table}, nil
}

// readSectors returns a file with zeros for its bad sectors, and nothing for one that is missing.
func readSectors(disk vfs.FS, path string) ([]byte, error) {
	file, err := disk.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	data, bad := make([]byte, info.Size()), 0
	for at := 0; at < len(data); at += sectorSize {
		sector := data[at:min(at+sectorSize, len(data))]
		if _, err := file.ReadAt(sector, int64(at)); errors.Is(err, syscall.EIO) {
			// If none can be read, the disk may be away and come back.
			if bad += len(sector); bad == len(data) {
				return nil, fmt.Errorf("no part of %s can be read; remove it to go on without its messages: %w", path, err)
			}
		} else if err != nil {
			return nil, err
		}
	}
	return data, nil
}

// rewrite returns a sound table with all that can be read of this one.
func (w *wreck) rewrite() ([]byte, error) {
	var file objstorage.MemObj
	options := tableOptions()
	writer := sstable.NewRawWriter(&file, options.MakeWriterOptions(0, options.FormatMajorVersion.MaxTableFormat()))
	err := w.eachRow(func(key pebble.InternalKey, value []byte) error { return writer.Add(key, value, false) })
	if err == nil {
		err = w.copyDeletions(writer)
	}
	if err = errors.Join(err, writer.Close()); err != nil {
		return nil, err
	}
	return file.Data(), nil
}

// copyDeletions copies the deleted ranges, if their block is sound.
func (w *wreck) copyDeletions(writer sstable.RawWriter) error {
	if w.table == nil {
		return nil
	}
	ranges, _ := w.table.NewRawRangeDelIter(context.Background(), sstable.NoFragmentTransforms, sstable.NoReadEnv)
	if ranges == nil {
		return nil
	}
	defer ranges.Close()
	deleted, err := ranges.First()
	for ; deleted != nil; deleted, err = ranges.Next() {
		if err := writer.EncodeSpan(deleted.Clone()); err != nil {
			return err
		}
	}
	return err
}

// eachRow yields the rows of the sound blocks, in order.
func (w *wreck) eachRow(yield func(key pebble.InternalKey, value []byte) error) error {
	options := tableOptions()
	schema := options.KeySchemas[options.KeySchema]
	for _, data := range w.soundBlocks() {
		var decoder colblk.DataBlockDecoder
		decoder.Init(schema, append(make([]byte, 0, len(data)+64), data...)) // it must be aligned
		var rows colblk.DataBlockIter
		rows.InitOnce(schema, options.Comparer, nil)
		err := rows.Init(&decoder, block.IterTransforms{})
		for row := rows.First(); row != nil && err == nil; row = rows.Next() {
			err = yield(row.K, row.InPlaceValue())
		}
		if err = errors.Join(err, rows.Close()); err != nil {
			return err
		}
	}
	return nil
}

// soundBlocks returns the blocks of rows that fit their checksums.
func (w *wreck) soundBlocks() (blocks [][]byte) {
	if w.table == nil {
		return carve(w.data)
	}
	layout, err := w.table.Layout()
	if err != nil {
		return carve(w.data)
	}
	for _, at := range layout.Data {
		data := w.data[at.Offset:]
		if holdsRows(data) && fitsTrailer(crc32.Checksum(data[:at.Length+1], castagnoli), data[at.Length:]) {
			blocks = append(blocks, data[:at.Length])
		}
	}
	return blocks
}

// carve finds blocks without an index, up to the first bad one: each ends where a checksum fits.
func carve(data []byte) (blocks [][]byte) {
	var sum uint32
	for end := 0; holdsRows(data); {
		zero := bytes.IndexByte(data[end:], 0)
		if zero < 0 {
			break
		}
		sum, end = crc32.Update(sum, castagnoli, data[end:end+zero+1]), end+zero+1
		if fitsTrailer(sum, data[end-1:]) {
			blocks = append(blocks, data[:end-1])
			data, sum, end = data[end-1+block.TrailerLen:], 0, 0
		}
	}
	return blocks
}

func holdsRows(data []byte) bool {
	if len(data) < rowsHeaderEnd {
		return false
	}
	header := colblk.DecodeHeader(data[rowsHeaderAt:])
	return header.Version == colblk.Version1 && header.Columns == rowsColumns
}

func fitsTrailer(sum uint32, trailer []byte) bool {
	return len(trailer) >= block.TrailerLen && binary.LittleEndian.Uint32(trailer[1:]) == masked(sum)
}

// masked returns a CRC-32C in the form in which Pebble's files keep it.
func masked(sum uint32) uint32 { return bits.RotateLeft32(sum, -15) + 0xa282ead8 }
