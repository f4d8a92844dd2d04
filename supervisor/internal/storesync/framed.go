package storesync

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
)

// Each step of a frame has stepTimeout, so that a slow link may take its time and a dead one may not.
const step, stepTimeout = 16 << 10, 30 * time.Second

// framed is a stream of frames, each after its length.
type framed struct {
	stream network.Stream
	reader *bufio.Reader
}

func newFramed(stream network.Stream) *framed { return &framed{stream, bufio.NewReader(stream)} }

// read waits so long for a frame to begin, and returns io.EOF if the stream ends there. Its buffer
// grows with what arrives, and not on the word of the length.
func (f *framed) read(wait time.Duration, limit int) ([]byte, error) {
	_ = f.stream.SetReadDeadline(time.Now().Add(wait)) // a dead stream fails the read
	length, err := binary.ReadUvarint(f.reader)
	if err != nil {
		return nil, err
	}
	if length > uint64(limit) {
		return nil, tooLong{int64(min(length, 1<<62)), limit}
	}
	var frame bytes.Buffer
	err = f.copy(&frame, int64(length))
	return frame.Bytes(), err
}

func (f *framed) copy(to io.Writer, length int64) error {
	for ; length > 0; length -= step {
		_ = f.stream.SetReadDeadline(time.Now().Add(stepTimeout))
		if _, err := io.CopyN(to, f.reader, min(length, step)); err != nil {
			return fmt.Errorf("a frame is cut short: %v", err) //nolint:errorlint // it is no clean end
		}
	}
	return nil
}

// tooLong is the error of a frame of which only the length has been read.
type tooLong struct {
	length int64
	limit  int
}

func (e tooLong) Error() string {
	return fmt.Sprintf("a frame is %d bytes, and the limit is %d", e.length, e.limit)
}

func (f *framed) write(frame []byte) error {
	for part := range slices.Chunk(append(binary.AppendUvarint(nil, uint64(len(frame))), frame...), step) {
		_ = f.stream.SetWriteDeadline(time.Now().Add(stepTimeout)) // a dead stream fails the write
		if _, err := f.stream.Write(part); err != nil {
			return err
		}
	}
	return nil
}
