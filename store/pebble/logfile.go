package pebble

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"io"
	"iter"
	"slices"

	"github.com/cockroachdb/pebble/v2/batchrepr"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// A log is pages of chunks, and a batch is one chunk or several. A chunk's header has a checksum
// of all from its kind on, its length, its kind, the log's number, and a mark of how much was
// synced. The first log of a shard has kinds of its own, without the mark.
const (
	logPageSize                             = 32 << 10
	chunkLengthAt, chunkKindAt, chunkMarkAt = 4, 6, 11
	markedHeaderSize                        = 19

	// The kinds come in fours: a whole batch, and its first, a middle and its last part.
	firstUnmarkedKind, firstMarkedKind = 5, 9
	onlyPart, firstPart, lastPart      = 0, 1, 3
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
	for c := range chunksOf(log) {
		switch {
		case !c.sound:
			continued = false
		case c.part == onlyPart || c.part == firstPart:
			batches, continued = append(batches, c.content), c.part == firstPart
		case continued:
			batches[len(batches)-1], continued = append(batches[len(batches)-1], c.content...), c.part != lastPart
		}
	}
	return batches
}

// checkLog fails if a chunk is bad that had been synced. Pebble would take most such for the end
// that a crash leaves, and drop all that follows: it does not look on in the same page, and it
// goes by marks that lag far behind when commits are large.
func checkLog(disk vfs.FS, path string) error {
	file, err := disk.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	log, err := io.ReadAll(file)
	if err != nil {
		return err
	}
	// The first of the marks after a bad chunk may be older than it, and the second that of a
	// sync which was under way. The third is of one that began later.
	const proof = 3
	metBad, marks := false, map[uint64]bool{}
	for c := range chunksOf(log) {
		if metBad = metBad || !c.sound; metBad && c.sound {
			marks[c.syncMark] = true
		}
	}
	if len(marks) >= proof {
		return fmt.Errorf("%s is altered", disk.PathBase(path))
	}
	return nil
}

type chunk struct {
	sound bool
	part  byte
	// syncMark grows as syncs end.
	syncMark uint64
	content  []byte
}

func chunksOf(log []byte) iter.Seq[chunk] {
	return func(yield func(chunk) bool) {
		for page := range slices.Chunk(log, logPageSize) {
			// A bad chunk's length is believed once. To search for the next would find those that a payload feigns.
			for bad := 0; !isPadding(page) && bad < 2; {
				var c chunk
				if c, page = cutChunk(page); !yield(c) {
					return
				}
				if !c.sound {
					bad++
				}
			}
		}
	}
}

// isPadding reports whether the rest of a page was left empty, for want of room for a header.
func isPadding(rest []byte) bool {
	return len(rest) < chunkMarkAt || len(rest) < markedHeaderSize && rest[chunkKindAt] == 0
}

func cutChunk(page []byte) (c chunk, rest []byte) {
	kind, start := page[chunkKindAt], chunkMarkAt
	if kind >= firstMarkedKind && len(page) >= markedHeaderSize {
		c.syncMark, start = binary.LittleEndian.Uint64(page[chunkMarkAt:]), markedHeaderSize
	}
	end := min(len(page), start+int(binary.LittleEndian.Uint16(page[chunkLengthAt:])))
	c.sound = masked(crc32.Checksum(page[chunkKindAt:end], castagnoli)) == binary.LittleEndian.Uint32(page)
	c.part, c.content = (kind-firstUnmarkedKind)%4, page[start:end:end]
	return c, page[end:]
}
