package mux

import (
	"os"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
)

// ProgressStep is how many bytes must move within a timeout to count as progress.
const ProgressStep = 16 << 10

// WriteSteadily writes to a stream of any muxer, for as long as each
// ProgressStep takes no more than the timeout. It leaves a write deadline set.
func WriteSteadily(stream network.MuxedStream, data []byte, timeout time.Duration) error {
	for step := range slices.Chunk(data, ProgressStep) {
		_ = stream.SetWriteDeadline(time.Now().Add(timeout)) // A dead stream fails the write.
		if _, err := stream.Write(step); err != nil {
			return err
		}
	}
	return nil
}

// Write implements network.MuxedStream. It returns once p is queued.
func (s *Stream) Write(p []byte) (int, error) {
	c := s.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	defer c.flushSoon()
	c.catchUp()
	for sent := 0; ; {
		switch {
		case s.writeErr != nil || sent == len(p):
			return sent, s.writeErr
		case !s.writeDeadline.IsZero() && time.Until(s.writeDeadline) <= 0:
			return sent, os.ErrDeadlineExceeded
		}
		n := s.offer(&s.flow, p[sent:], false)
		if sent += n; n == 0 {
			s.awaitRoom(s.writeDeadline)
		}
	}
}

// awaitRoom waits for whichever held up an offer, and reports false at the deadline.
func (s *Stream) awaitRoom(deadline time.Time) bool {
	if s.credit > 0 {
		return s.conn.awaitAdmission(deadline)
	}
	s.conn.flushSoon()
	return s.conn.await(&s.changed, deadline)
}

// offer queues a frame with as much of p as may go now. It copies the bytes
// unless they are shared, and so never change.
func (s *Stream) offer(f *flow, p []byte, shared bool) int {
	c := s.conn
	n := c.admits(f, int(min(int64(len(p)), s.credit, maxChunk, c.window/4)))
	switch {
	case n == 0:
		return 0
	case shared:
		c.queue(frame{id: s.id}, p[:n])
	default:
		c.queue(frame{id: s.id}, nil, p[:n])
	}
	s.credit -= int64(n)
	c.charge(f, n)
	c.probeIfDue()
	return n
}

// Send writes the first of the parcels, and as many more as need no waiting, on
// the caller's goroutine. It returns how many. If the peer takes nothing for the
// write timeout, it returns ErrStalled.
func (s *Stream) Send(parcels []Parcel) (int, error) {
	c := s.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	c.catchUp()
	ends := make([]Position, 0, usualBatch)
	for _, parcel := range parcels {
		size := parcel.size()
		if s.writeErr != nil || int64(size) > min(s.credit, maxWhole) || c.admits(&s.flow, size) < size {
			break
		}
		c.queue(frame{id: s.id}, parcel.Body, parcel.Head)
		s.credit -= int64(size)
		c.charge(&s.flow, size)
		ends = append(ends, c.total)
	}
	if len(ends) == 0 {
		// A peer may grant no more until its window is used up, so send in pieces.
		end, err := s.writeInPieces(&s.flow, parcels[0])
		if err != nil {
			return 0, err
		}
		ends = append(ends, end)
	}
	s.sentUpTo = ends[len(ends)-1]
	return c.dispatch(ends)
}

// SentUpTo returns where the last Send ended. It is for the caller of that.
func (s *Stream) SentUpTo() Position { return s.sentUpTo }

// writeInPieces queues a parcel as fast as the link and the peer allow, and
// returns where it ends. The watchdog ends the wait for a link that is stuck.
func (s *Stream) writeInPieces(f *flow, parcel Parcel) (Position, error) {
	c := s.conn
	for _, part := range [][]byte{parcel.Head, parcel.Body} {
		var creditDue time.Time
		for len(part) > 0 && s.writeErr == nil {
			n := s.offer(f, part, true)
			part = part[n:]
			if s.credit > 0 || n > 0 {
				creditDue = time.Time{}
			} else if creditDue.IsZero() {
				creditDue = c.answerDue()
			}
			if n == 0 && !s.awaitRoom(creditDue) {
				return 0, ErrStalled
			}
		}
	}
	return c.total, s.writeErr
}
