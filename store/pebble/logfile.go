package pebble

import (
	"encoding/binary"
	"hash/crc32"
	"slices"

	"github.com/cockroachdb/pebble/v2/batchrepr"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// A log is pages of chunks. A chunk's header has a checksum of all from its kind on, its
// length, its kind, and two numbers that are of no use here. A batch is one chunk or several.
const (
	logPageSize     = 32 << 10
	chunkKindAt     = 6
	chunkHeaderSize = 19

	onlyChunk, firstChunk, lastChunk = 9, 10, 12
)

// eachLogRow reads on past damage, which Pebble's own reader does not.
func eachLogRow(disk vfs.FS, path string, yield rowYield) error {
	data, err := readSectors(disk, path)
	if err != nil {
		return err
	}
	for _, batch := range soundBatches(data) {
		for rows := batchrepr.Read(batch); ; {
			kind, key, value, ok, _ := rows.Next()
			if !ok {
				break
			}
			if err := yield(kind, key, value); err != nil {
				return err
			}
		}
	}
	return nil
}

// soundBatches returns each batch of a log up to its first bad chunk.
func soundBatches(log []byte) (batches [][]byte) {
	continued := false
	for page := range slices.Chunk(log, logPageSize) {
		// A bad chunk's length is believed once. To search for the next would find those that a payload feigns.
		for bad := 0; len(page) >= chunkHeaderSize && bad < 2; {
			end := min(len(page), chunkHeaderSize+int(binary.LittleEndian.Uint16(page[4:])))
			kind, content := page[chunkKindAt], page[chunkHeaderSize:end:end]
			switch sound := masked(crc32.Checksum(page[chunkKindAt:end], castagnoli)) == binary.LittleEndian.Uint32(page); {
			case !sound:
				bad, continued = bad+1, false
			case kind == onlyChunk || kind == firstChunk:
				batches, continued = append(batches, content), kind == firstChunk
			case continued:
				batches[len(batches)-1], continued = append(batches[len(batches)-1], content...), kind != lastChunk
			}
			page = page[end:]
		}
	}
	return batches
}
