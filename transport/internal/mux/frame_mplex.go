package mux

import (
	"bufio"
	"encoding/binary"
)

// An mplex header is uvarint(stream number << 3 | type), then uvarint(size).
// These are the types that a stream's opener sends. The other side's are one less.
const (
	mplexOpen  = 0
	mplexData  = 2
	mplexClose = 4
	mplexReset = 6

	mplexMaxPayload = 1 << 20
	// js-libp2p takes a header apart with signed 32-bit arithmetic.
	mplexStreams = 1 << 28
)

type mplex struct{}

func (mplex) windowed() bool { return false }

func (mplex) nthStream(n uint64) (streamID, bool) { return makeID(n, true), n < mplexStreams }

func (mplex) readHeader(r *bufio.Reader) (frame, error) {
	head, err := readUvarint(r)
	if err != nil {
		return frame{}, err
	}
	size, err := readUvarint(r)
	if err != nil {
		return frame{}, err
	}
	if size > mplexMaxPayload {
		return frame{}, violation("a frame of %d bytes is over 1 MiB", size)
	}
	kind, ours := head&7, head&1
	f := frame{id: makeID(head>>3, ours == 1), size: int(size)}
	switch kind + ours {
	case mplexOpen:
		f.flags = flagOpen | flagName
	case mplexData:
	case mplexClose:
		f.flags = flagClose | flagName
	case mplexReset:
		f.flags = flagReset | flagName
	default:
		return frame{}, violation("unknown frame type %d", kind)
	}
	return f, nil
}

// readUvarint reads at most nine bytes, as the multiformats varint allows.
func readUvarint(r *bufio.Reader) (uint64, error) {
	var value uint64
	for shift := 0; shift < 63; shift += 7 {
		b, err := r.ReadByte()
		if err != nil {
			return 0, err
		}
		value |= uint64(b&0x7f) << shift
		if b < 0x80 {
			return value, nil
		}
	}
	return 0, violation("a varint is over %d bytes", 9)
}

func (mplex) appendHeader(dst []byte, f frame) []byte {
	if f.flags&flagOpen != 0 {
		dst = appendMplex(dst, f.id, mplexOpen, 0)
	}
	switch {
	case f.size > 0:
		return appendMplex(dst, f.id, mplexData, f.size)
	case f.flags&flagClose != 0:
		return appendMplex(dst, f.id, mplexClose, 0)
	case f.flags&flagReset != 0:
		return appendMplex(dst, f.id, mplexReset, 0)
	}
	return dst
}

func appendMplex(dst []byte, id streamID, kind uint64, size int) []byte {
	if !id.ours() {
		kind--
	}
	return binary.AppendUvarint(binary.AppendUvarint(dst, id.number()<<3|kind), uint64(size))
}
