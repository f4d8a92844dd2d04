package mux

import (
	"bufio"
	"errors"
	"io"

	pool "github.com/libp2p/go-buffer-pool"
	"github.com/libp2p/go-libp2p/core/network"
)

const (
	// readBuffer is for headers. It is small because Noise, below, holds each message until it is read.
	readBuffer = 64
	// smallPayload is the largest that is handled in one piece.
	smallPayload = 512
	// readChunk is the most of a payload that is read in one step.
	readChunk = 16 << 10
	// bookingStep is the unit in which Config.TotalBuffer is reserved. The first
	// is free, so a stream that is being read never waits for other connections.
	bookingStep = readChunk
)

// receive is the connection's one lasting goroutine. It never writes.
func (c *Conn) receive() {
	defer close(c.ended)
	r := bufio.NewReaderSize(c.secured, readBuffer)
	var err error
	for err == nil {
		err = c.receiveFrame(r)
		c.makeDueCalls()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case errors.Is(err, ErrProtocol):
		c.giveUp("protocol_violation", network.ConnProtocolViolation, err)
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF): // A stream's reader would take that for the end of its data.
		c.fail(&network.ConnError{Remote: true, TransportError: errHungUp})
	default:
		c.fail(&network.ConnError{Remote: true, TransportError: err})
	}
	c.awaitsHangUp = false
	c.progress.Broadcast()
	for !c.severed || c.writing {
		c.progress.Wait()
	}
}

// receiveFrame handles a long payload in pieces as they arrive, so that its
// stated size reserves nothing.
func (c *Conn) receiveFrame(r *bufio.Reader) error {
	f, err := c.framing.readHeader(r)
	if err != nil {
		return err
	}
	if f.size <= smallPayload {
		payload := pool.Get(f.size)
		defer pool.Put(payload)
		if _, err := io.ReadFull(r, payload); err != nil {
			return err
		}
		return c.handle(f, payload)
	}
	const last = flagClose | flagReset
	if err := c.handle(frame{id: f.id, flags: f.flags &^ last, size: f.size}, nil); err != nil {
		return err
	}
	chunk := pool.Get(readChunk)
	defer pool.Put(chunk)
	for left := f.size; left > 0; {
		n, err := r.Read(chunk[:min(left, readChunk)])
		if err != nil {
			return err
		}
		piece := frame{id: f.id, flags: f.flags & flagName, size: n}
		if left -= n; left == 0 {
			piece.flags |= f.flags & last
		}
		if err := c.handle(piece, chunk[:n]); err != nil {
			return err
		}
	}
	return nil
}

// handle acts on a frame. Frames for a forgotten stream get no answer, since
// js-libp2p drops a connection that names such streams six times in a second.
func (c *Conn) handle(f frame, payload []byte) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.hear(len(payload))
	if f.flags&flagName != 0 {
		payload = nil
	}
	switch {
	case c.err != nil:
		return nil
	case c.answersProbe(f):
		c.handleAnswer(f)
		return nil
	case c.spent != 0 && f.id == c.spent && f.flags&(flagClose|flagReset) != 0:
		c.spent = 0 // The peer has tired of the negotiation, and forgotten the stream.
		return nil
	case f.flags == flagPong:
		return nil
	case f.flags == flagPing:
		c.signal(frame{flags: flagPong, value: f.value})
		return nil
	case f.flags == flagGoAway:
		c.fail(&network.ConnError{Remote: true, ErrorCode: network.ConnErrorCode(f.value)})
		return nil
	case f.flags&flagOpen != 0:
		if err := c.admit(f.id); err != nil {
			return err
		}
	}
	if s := c.streams[f.id]; s != nil {
		return s.handle(f, payload)
	}
	for _, courier := range c.couriers {
		courier.handle(f, payload)
	}
	return nil
}

func (c *Conn) admit(id streamID) error {
	switch {
	case c.streams[id] != nil:
		return violation("stream %d is open already", id.number())
	case max(c.inbound, len(c.backlog)) >= c.muxer.MaxStreams:
		c.muxer.Fault("too_many_streams")
		c.signal(frame{id: id, flags: flagReset, value: uint32(network.StreamResourceLimitExceeded)})
	default:
		c.backlog = append(c.backlog, c.addStream(id))
		c.arrival.Signal()
	}
	return nil
}

// store adds to a stream's unread bytes. Where they do not fit, it holds up the
// connection, which is all the back-pressure that mplex has.
func (c *Conn) store(s *Stream, data []byte) {
	full := func() bool {
		return s.readErr == nil && (s.buffer.Len()+len(data) > c.muxer.StreamBuffer || !c.book(c.unread+len(data)))
	}
	if full() {
		c.paused = true
		c.progress.Broadcast()
		c.awaitWhile(c.muxer.BufferTimeout, full)
		c.paused = false
		c.excuse(c.age())
	}
	switch {
	case s.readErr != nil:
	case full():
		c.muxer.Fault("buffer_full")
		s.reset(network.StreamResourceLimitExceeded)
	default:
		_, _ = s.buffer.Write(data) // It cannot fail.
		c.unread += len(data)
		s.changed.Broadcast()
	}
}

// book reports whether the connection may have so many unread bytes.
func (c *Conn) book(unread int) bool {
	if unread > c.muxer.ConnBuffer {
		return false
	}
	if unread > c.booked+bookingStep {
		if c.muxer.booked.Add(bookingStep) > c.muxer.TotalBuffer {
			c.muxer.booked.Add(-bookingStep)
			return false
		}
		c.booked += bookingStep
	}
	return true
}

// consumed notes that n unread bytes were read or dropped.
func (c *Conn) consumed(n int) {
	c.unread -= n
	c.rebook()
	c.progress.Broadcast()
}

func (c *Conn) rebook() {
	needed := c.unread / bookingStep * bookingStep
	if c.err != nil {
		needed = 0
	}
	if c.booked > needed {
		c.muxer.booked.Add(int64(needed - c.booked))
		c.booked = needed
	}
}
