package mux

import (
	"bufio"
	"encoding/binary"
	"math"
)

// A yamux header is a version byte, a type byte, 16 bits of flags, and 32 bits
// each of stream number and length.
const (
	yamuxData = iota
	yamuxWindow
	yamuxPing
	yamuxGoAway

	yamuxHeaderSize = 12
	yamuxFlags      = flagOpen | flagAccept | flagClose | flagReset

	// initialWindow is what a peer may send on a new stream.
	initialWindow = 256 << 10
	// initialCredit is what we send on one: nim-libp2p allows no more.
	initialCredit = 256_000
)

// yamux numbers the server's streams evenly and the client's oddly.
type yamux struct{ server bool }

func (yamux) windowed() bool { return true }

func (y yamux) nthStream(n uint64) (streamID, bool) {
	number := 2*n + 1
	if y.server {
		number++
	}
	return makeID(number, true), number < math.MaxUint32
}

func (y yamux) readHeader(r *bufio.Reader) (frame, error) {
	header, err := r.Peek(yamuxHeaderSize)
	if err != nil {
		return frame{}, err
	}
	version, kind, set := header[0], header[1], flags(header[3])&yamuxFlags
	number, length := binary.BigEndian.Uint32(header[4:]), binary.BigEndian.Uint32(header[8:])
	id := makeID(uint64(number), (number%2 == 0) == y.server)
	_, _ = r.Discard(yamuxHeaderSize) // They are buffered.
	switch {
	case version != 0:
		return frame{}, violation("unknown version %d", uint64(version))
	case kind == yamuxPing && set&flagOpen != 0:
		return frame{flags: flagPing, value: length}, nil
	case kind == yamuxPing:
		return frame{flags: flagPong, value: length}, nil
	case kind == yamuxGoAway:
		return frame{flags: flagGoAway, value: length}, nil
	case kind > yamuxGoAway:
		return frame{}, violation("unknown frame type %d", uint64(kind))
	case set&flagOpen != 0 && (id.ours() || number == 0):
		return frame{}, violation("stream %d is not the peer's to open", uint64(number))
	case kind == yamuxWindow:
		return frame{id: id, flags: set, value: length}, nil
	case length > math.MaxInt32:
		return frame{}, violation("a frame of %d bytes is over any window", uint64(length))
	}
	return frame{id: id, flags: set, size: int(length)}, nil
}

func (yamux) appendHeader(dst []byte, f frame) []byte {
	kind, set, length := byte(yamuxWindow), f.flags&yamuxFlags, f.value
	switch {
	case f.size > 0:
		kind, length = yamuxData, uint32(f.size)
	case f.flags == flagPing:
		kind, set = yamuxPing, flagOpen
	case f.flags == flagPong:
		kind, set = yamuxPing, flagAccept
	case f.flags == flagGoAway:
		kind = yamuxGoAway
	}
	dst = append(dst, 0, kind, 0, byte(set))
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(dst, uint32(f.id.number())), length)
}
