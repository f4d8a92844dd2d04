package mux

import (
	"bufio"
	"fmt"
)

// streamID is a stream's number on the wire, shifted left over a bit that says
// whether we opened it. In mplex both sides use the same numbers.
type streamID uint64

func makeID(number uint64, ours bool) streamID {
	if ours {
		return streamID(number<<1 | 1)
	}
	return streamID(number << 1)
}

func (id streamID) number() uint64 { return uint64(id >> 1) }
func (id streamID) ours() bool     { return id&1 == 1 }

// flags say what a frame does. The first four have yamux's values.
type flags uint8

const (
	flagOpen flags = 1 << iota
	flagAccept
	flagClose
	flagReset
	// flagName marks a payload that is a stream's name, and none of its data.
	flagName
	flagPing
	flagPong
	flagGoAway
)

// frame is a frame header of either muxer.
type frame struct {
	id    streamID
	flags flags
	// size counts the bytes that follow the header.
	size int
	// value is an error code or a ping's token, or else more send window.
	value uint32
}

// framing is all that differs between the muxers.
type framing interface {
	// readHeader consumes one header and none of its payload.
	readHeader(r *bufio.Reader) (frame, error)
	// appendHeader appends nothing for what the muxer cannot express.
	appendHeader(dst []byte, f frame) []byte
	// nthStream names the streams that we open, until the numbers run out.
	nthStream(n uint64) (id streamID, ok bool)
	// windowed reports whether the muxer has flow control, and with it
	// frames to accept a stream, to ping and to go away.
	windowed() bool
}

func violation(format string, value uint64) error {
	return fmt.Errorf("%w: "+format, ErrProtocol, value)
}
