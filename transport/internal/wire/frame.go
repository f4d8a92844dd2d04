package wire

import (
	"encoding/binary"
	"io"
	"slices"
	"unicode/utf8"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/wakurouter/wakurouter/messages"
)

// The largest frame of each kind that is read.
const (
	// MessageOverhead is the room for a message's topics and request id.
	MessageOverhead = 4 << 10
	// MaxMessageFrame holds one message under the default limit.
	MaxMessageFrame = messages.MaxMessageSize + MessageOverhead
	// MaxFilterFrame holds 2,000 content topics of the greatest length.
	MaxFilterFrame = 1 << 20
	// MaxRequestFrame holds a store query.
	MaxRequestFrame = 128 << 10
	// MaxMetadataFrame holds both lists of 1,024 shards.
	MaxMetadataFrame = 8 << 10
	// MaxPageFrame holds the largest page that any node sends: 100 full messages.
	MaxPageFrame = 16 << 20
)

const firstRead = 2 << 10

// ReadFrame reads a uvarint length and that many bytes, and not one byte more.
// Its buffer grows with what arrives, never on the word of the length. It
// returns io.EOF if r ends before the frame starts, and a Failure for a frame
// that is over the limit or cut short. Beside an error it returns what it has
// read of the frame.
func ReadFrame(r io.Reader, limit int) ([]byte, error) {
	length, err := readLength(r)
	if err != nil {
		return nil, err
	}
	if length > uint64(limit) {
		return nil, messages.Failf(messages.Code_CODE_TOO_LARGE, "frame is too large: %d bytes, and the limit is %d", length, limit)
	}
	var frame []byte
	for size := int(length); len(frame) < size; {
		have := len(frame)
		more := min(size-have, max(firstRead, 3*have))
		frame = slices.Grow(frame, more)[:have+more]
		if n, err := io.ReadFull(r, frame[have:]); err != nil {
			return frame[:have+n], truncated(err)
		}
	}
	return frame, nil
}

func readLength(r io.Reader) (uint64, error) {
	var prefix [binary.MaxVarintLen32]byte
	for i := range prefix {
		if _, err := io.ReadFull(r, prefix[i:i+1]); err != nil {
			if i == 0 {
				return 0, err
			}
			return 0, truncated(err)
		}
		if length, n := binary.Uvarint(prefix[:i+1]); n > 0 {
			return length, nil
		}
	}
	return 0, messages.Failf(messages.Code_CODE_TOO_LARGE, "frame is too large: its length takes over %d bytes", len(prefix))
}

func truncated(err error) error {
	if err == io.EOF || err == io.ErrUnexpectedEOF { //nolint:errorlint // A lost connection's error may wrap them.
		return messages.Failf(messages.Code_CODE_BAD_REQUEST, "frame is truncated")
	}
	return err
}

// RequestID returns the text in field 1, where every request has its id, or nil.
// The frame may be cut short or damaged anywhere after it.
func RequestID(frame []byte) (id *string) {
	for f := range fieldsOf(frame) {
		if f.number == 1 && f.kind == protowire.BytesType && utf8.Valid(f.value) {
			id = new(string(f.value))
		}
	}
	return id
}

// Frame returns body behind its length, so that one write sends both.
func Frame(body []byte) []byte {
	frame := make([]byte, 0, binary.MaxVarintLen32+len(body))
	return append(binary.AppendUvarint(frame, uint64(len(body))), body...)
}

// WriteMessage sends m as one frame, in one write.
func WriteMessage(w io.Writer, m proto.Message) error {
	body, err := proto.Marshal(m)
	if err == nil {
		_, err = w.Write(Frame(body))
	}
	return err
}

// ReadMessage reads one frame into m. Its errors are those of ReadFrame and Decode.
func ReadMessage(r io.Reader, limit int, m proto.Message) error {
	frame, err := ReadFrame(r, limit)
	if err != nil {
		return err
	}
	return Decode(frame, m)
}

// Decode is proto.Unmarshal, with a Failure for its error.
func Decode(frame []byte, m proto.Message) error {
	if err := proto.Unmarshal(frame, m); err != nil {
		return messages.Failf(messages.Code_CODE_BAD_REQUEST, "frame is undecodable: %v", err)
	}
	return nil
}
