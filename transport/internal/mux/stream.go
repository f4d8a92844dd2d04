package mux

import (
	"io"
	"math"
	"os"
	"sync"
	"time"

	pool "github.com/libp2p/go-buffer-pool"
	"github.com/libp2p/go-libp2p/core/network"
)

// Stream is an ordinary two-way stream. Its connection's lock guards it.
type Stream struct {
	conn *Conn
	id   streamID
	// changed signals data, send window, an end or a new deadline.
	changed sync.Cond

	buffer pool.Buffer
	// readErr is what Read returns once the buffer is empty, and writeErr what
	// Write returns. Each is nil while that direction is open.
	readErr, writeErr error
	// peerDone is set once the peer has closed or reset its side, and peerClosed if it closed.
	peerDone, peerClosed bool
	sentUpTo             Position
	// forgotten is set once the connection no longer counts the stream.
	forgotten bool
	// credit is what we may still send, and window what the peer may.
	credit, window int64
	// taken counts the bytes read since the window last grew.
	taken int
	flow  flow
	// courier is set on a stream that carries one of its parcels.
	courier *Courier

	readDeadline, writeDeadline time.Time
}

func (c *Conn) addStream(id streamID) *Stream {
	s := &Stream{conn: c, id: id, credit: math.MaxInt64, window: math.MaxInt64}
	if c.framing.windowed() {
		s.credit, s.window = initialCredit, initialWindow
	}
	s.changed.L = &c.mu
	c.streams[id] = s
	c.countStream(id, 1)
	return s
}

func (c *Conn) countStream(id streamID, delta int) {
	if id.ours() {
		c.outbound += delta
	} else {
		c.inbound += delta
	}
}

// handle acts on a frame from the peer.
func (s *Stream) handle(f frame, payload []byte) error {
	if int64(f.size) > s.window {
		return violation("a frame of %d bytes is over the stream's window", uint64(f.size))
	}
	if len(payload) > 0 {
		s.window -= int64(len(payload))
		s.conn.store(s, payload)
	}
	if f.flags&flagClose != 0 {
		s.peerDone, s.peerClosed = true, true
		if s.readErr == nil {
			s.readErr = io.EOF
		}
		s.settle()
	}
	if f.flags&flagReset != 0 {
		s.peerDone = true
		s.abort(&network.StreamError{Remote: true, ErrorCode: network.StreamErrorCode(f.value)})
	} else if f.value > 0 {
		s.credit = min(s.credit+int64(f.value), math.MaxUint32)
		s.changed.Broadcast()
	}
	if s.courier != nil {
		s.courier.handle(f, payload)
	}
	return nil
}

// Read implements network.MuxedStream.
func (s *Stream) Read(p []byte) (int, error) {
	c := s.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	for s.buffer.Len() == 0 {
		if s.readErr != nil || len(p) == 0 {
			return 0, s.readErr
		}
		if !c.await(&s.changed, s.readDeadline) {
			return 0, os.ErrDeadlineExceeded
		}
	}
	n, _ := s.buffer.Read(p) // It is not empty.
	c.consumed(n)
	if s.readErr != nil {
		s.settle()
	} else if s.taken += n; s.taken >= initialWindow/2 && c.framing.windowed() {
		// A stream that carries this much gets the whole of StreamBuffer.
		more := int64(c.muxer.StreamBuffer-s.buffer.Len()) - s.window
		s.window, s.taken = s.window+more, 0
		c.signal(frame{id: s.id, value: uint32(more)})
	}
	return n, nil
}

// Abandoned reports whether the peer has closed or reset its side.
func (s *Stream) Abandoned() bool {
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	return s.peerDone
}

// ClosedByPeer reports whether the peer has closed its side, as against reset it.
func (s *Stream) ClosedByPeer() bool {
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	return s.peerClosed
}

// CloseWrite implements network.MuxedStream.
func (s *Stream) CloseWrite() error {
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	if s.writeErr == nil {
		s.writeErr = errWriteClosed
		s.conn.signal(frame{id: s.id, flags: flagClose})
		s.settle()
	}
	if s.writeErr != errWriteClosed { //nolint:errorlint // It is never wrapped.
		return s.writeErr
	}
	return nil
}

// CloseRead implements network.MuxedStream. Data that comes later is dropped.
func (s *Stream) CloseRead() error {
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	s.stopReading(errReadClosed)
	s.settle()
	return nil
}

// Close implements network.MuxedStream.
func (s *Stream) Close() error {
	_ = s.CloseRead() // It cannot fail.
	return s.CloseWrite()
}

// Reset implements network.MuxedStream.
func (s *Stream) Reset() error { return s.ResetWithError(network.StreamNoError) }

// ResetWithError implements network.MuxedStream. Only yamux can send the code.
func (s *Stream) ResetWithError(code network.StreamErrorCode) error {
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	s.reset(code)
	return nil
}

func (s *Stream) reset(code network.StreamErrorCode) {
	if peerRemembers := s.writeErr == nil || !s.peerDone; peerRemembers && !s.forgotten {
		s.conn.signal(frame{id: s.id, flags: flagReset, value: uint32(code)})
	}
	cause := &network.StreamError{ErrorCode: code}
	s.stopReading(cause)
	s.abort(cause)
}

// abort ends the directions that are open. What the peer sent whole, up to its
// close, can still be read.
func (s *Stream) abort(cause error) {
	if s.readErr == nil {
		s.stopReading(cause)
	}
	if s.writeErr == nil {
		s.writeErr = cause
	}
	s.settle()
}

func (s *Stream) stopReading(cause error) {
	if s.readErr == nil || s.buffer.Len() > 0 {
		s.readErr = cause
	}
	s.conn.consumed(s.buffer.Len())
	s.buffer.Reset()
}

// settle wakes whoever waits on the stream, and forgets it if it is finished.
func (s *Stream) settle() {
	s.changed.Broadcast()
	s.conn.progress.Broadcast()
	if !s.forgotten && s.readErr != nil && s.writeErr != nil && s.buffer.Len() == 0 {
		s.forgotten = true
		delete(s.conn.streams, s.id)
		s.conn.countStream(s.id, -1)
	}
}

// SetDeadline implements network.MuxedStream.
func (s *Stream) SetDeadline(t time.Time) error {
	_ = s.SetReadDeadline(t) // It cannot fail.
	return s.SetWriteDeadline(t)
}

// SetReadDeadline implements network.MuxedStream.
func (s *Stream) SetReadDeadline(t time.Time) error { return s.setDeadline(&s.readDeadline, t) }

// SetWriteDeadline implements network.MuxedStream.
func (s *Stream) SetWriteDeadline(t time.Time) error { return s.setDeadline(&s.writeDeadline, t) }

func (s *Stream) setDeadline(deadline *time.Time, t time.Time) error {
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	*deadline = t
	s.settle()
	return nil
}
