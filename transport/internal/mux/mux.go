// Package mux holds the two libp2p stream muxers, mplex and yamux. They are one
// implementation with two framings.
//
// An idle connection costs one goroutine, one timer and a small read buffer.
// All that waits to be sent leaves in one write. Besides ordinary streams, a
// Courier sends one-way streams that need no goroutine, timer or allocation.
//
// Probes tell how much the peer has received. Bulk data waits for their answers,
// so that small frames get through a slow link in about a second.
package mux

import (
	"cmp"
	"errors"
	"net"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
)

// The libp2p protocol ids of the muxers.
const (
	MplexID = "/mplex/6.7.0"
	YamuxID = "/yamux/1.0.0"
)

// Why a connection ended or a call failed.
var (
	// ErrStalled means that the peer took nothing for the whole write timeout.
	ErrStalled = errors.New("the peer takes no data")
	// ErrSilent means that the peer did not answer a keep-alive probe.
	ErrSilent = errors.New("the peer does not answer")
	// ErrProtocol means that the peer broke the muxer's rules.
	ErrProtocol = errors.New("muxer protocol violation")
	// ErrTooManyStreams means that Config.MaxStreams are open already.
	ErrTooManyStreams = errors.New("too many open streams")
	// ErrRefused means that the peer does not accept a Courier's protocol.
	ErrRefused = errors.New("the peer refuses the protocol")

	errHungUp      = errors.New("the peer closed the connection")
	errWriteClosed = errors.New("the stream is closed for writing")
	errReadClosed  = errors.New("the stream is closed for reading")
)

// Config holds the limits of each connection.
type Config struct {
	// MaxStreams bounds the open streams in each direction. Zero means 512.
	MaxStreams int
	// StreamBuffer bounds the unread bytes of a stream. Zero means 1 MiB, and
	// the least is yamux's initial window, 256 KiB.
	StreamBuffer int
	// ConnBuffer bounds the unread bytes of all streams. Zero means 4 MiB, and
	// the least is StreamBuffer.
	ConnBuffer int
	// TotalBuffer bounds those of all the muxer's connections, beyond 16 KiB
	// that each may always have. Zero means 64 MiB.
	TotalBuffer int64
	// BufferTimeout is how long a full buffer holds up the connection before
	// its stream is reset. Zero means 30 s.
	BufferTimeout time.Duration
	// WriteTimeout is how long the socket may take over 32 KiB, and the peer over
	// an answer that data waits for. Zero means 20 s.
	WriteTimeout time.Duration
	// KeepAlive is the silence after which the peer is probed. Zero means 25 s.
	KeepAlive time.Duration
	// ProbeTimeout is how long the peer has to answer. Zero means 15 s.
	ProbeTimeout time.Duration
	// Fault is told why a stream was reset or a connection given up. It must
	// neither block nor use the connection. Nil means that nobody is told.
	Fault func(reason string)
}

func (c Config) withDefaults() Config {
	c.MaxStreams = cmp.Or(c.MaxStreams, 512)
	c.StreamBuffer = max(cmp.Or(c.StreamBuffer, 1<<20), initialWindow)
	c.ConnBuffer = max(cmp.Or(c.ConnBuffer, 4<<20), c.StreamBuffer)
	c.TotalBuffer = cmp.Or(c.TotalBuffer, 64<<20)
	c.BufferTimeout = cmp.Or(c.BufferTimeout, 30*time.Second)
	c.WriteTimeout = cmp.Or(c.WriteTimeout, 20*time.Second)
	c.KeepAlive = cmp.Or(c.KeepAlive, 25*time.Second)
	c.ProbeTimeout = cmp.Or(c.ProbeTimeout, 15*time.Second)
	if c.Fault == nil {
		c.Fault = func(string) {}
	}
	return c
}

// Mplex returns the muxer for MplexID, the only one that browsers offer.
func Mplex(config Config) network.Multiplexer {
	return newMuxer(config, func(bool) framing { return mplex{} })
}

// Yamux returns the muxer for YamuxID.
func Yamux(config Config) network.Multiplexer {
	return newMuxer(config, func(server bool) framing { return yamux{server: server} })
}

type muxer struct {
	Config
	framing func(server bool) framing
	// booked is the part of TotalBuffer in use.
	booked atomic.Int64
}

func newMuxer(config Config, framing func(server bool) framing) *muxer {
	return &muxer{Config: config.withDefaults(), framing: framing}
}

// NewConn implements network.Multiplexer.
func (m *muxer) NewConn(secured net.Conn, server bool, _ network.PeerScope) (network.MuxedConn, error) {
	return newConn(m, secured, m.framing(server)), nil
}
