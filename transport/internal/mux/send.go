package mux

import (
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
)

const (
	// maxWrite is the most that one Noise message holds.
	maxWrite = 1<<16 - 1 - 16
	// maxChunk is the payload of a stream's largest frame, which fits maxWrite.
	maxChunk = maxWrite - 32
	// outboxRoom is the size of the outbox from which data has to wait.
	outboxRoom = 64 << 10
	// usualBatch is the number of parcels that Send handles without allocating.
	usualBatch = 64
	// outboxLimit bounds the frames that cannot wait. Only a peer that provokes
	// answers and reads none gets there.
	outboxLimit = 512 << 10
)

// outbox holds the frames that wait for the socket. At most one goroutine
// writes at a time, and none exists while there is nothing to write.
type outbox struct {
	queued  *[]byte
	writing bool
	// writeBegan is the connection's age when the write in progress began.
	writeBegan time.Duration
	// total counts the bytes ever queued, and written those that the socket took.
	total, written int64
	// broken is set once a write has failed. Nothing is written after that.
	broken bool
}

func (o *outbox) queuedBytes() int {
	if o.queued == nil {
		return 0
	}
	return len(*o.queued)
}

// queue adds a frame, whose payload is the parts.
func (c *Conn) queue(f frame, parts ...[]byte) {
	if c.queued == nil {
		var pooled bool
		if c.queued, pooled = c.muxer.outboxes.Get().(*[]byte); !pooled {
			c.queued = new([]byte)
		}
	}
	for _, part := range parts {
		f.size += len(part)
	}
	queued := c.framing.appendHeader(*c.queued, f)
	for _, part := range parts {
		queued = append(queued, part...)
	}
	c.total += int64(len(queued) - len(*c.queued))
	*c.queued = queued
}

// signal sends a frame without payload. It never waits, so the reader may call it.
func (c *Conn) signal(f frame) {
	switch {
	case c.err != nil:
	case c.queuedBytes() > outboxLimit:
		c.fail(&network.ConnError{
			ErrorCode:      network.ConnResourceLimitExceeded,
			TransportError: fmt.Errorf("%w: %d bytes wait for it", ErrStalled, c.queuedBytes()),
		})
	default:
		c.queue(f)
		c.flushSoon()
	}
}

// flushSoon has another goroutine write the outbox, so that the caller keeps
// its deadline, and what it sends next may join the same write.
func (c *Conn) flushSoon() {
	if c.writing || c.queuedBytes() == 0 {
		return
	}
	c.writing, c.writeBegan = true, c.age()
	go func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		for c.queuedBytes() > 0 {
			c.writeQueued()
		}
		c.writing = false
		c.progress.Broadcast()
	}()
}

// dispatch writes the outbox on the caller's goroutine, unless another is at it,
// and returns how many parcels the socket took. Each ends at a value of total.
// The count is exact, since a peer cannot use part of a Noise message.
func (c *Conn) dispatch(ends []int64) (int, error) {
	if !c.writing && c.queuedBytes() > 0 {
		c.writing = true
		c.writeQueued()
		c.writing = false
		c.progress.Broadcast()
		c.flushSoon()
	}
	for sent, end := range ends {
		for c.written < end && c.writing {
			c.progress.Wait()
		}
		if c.written < end {
			return sent, c.err
		}
	}
	return len(ends), nil
}

// writeQueued empties the outbox into the socket, and unlocks meanwhile.
func (c *Conn) writeQueued() {
	taken := c.queued
	c.queued = nil
	c.progress.Broadcast()
	for chunk := range slices.Chunk(*taken, maxWrite) {
		if c.broken {
			break
		}
		c.writeBegan = c.age()
		c.mu.Unlock()
		_, err := c.secured.Write(chunk)
		c.mu.Lock()
		if err != nil {
			c.writeFailed(err)
			break
		}
		c.written += int64(len(chunk))
	}
	*taken = (*taken)[:0]
	c.muxer.outboxes.Put(taken)
}

// writeFailed first lets the reader find the code that the peer left with.
func (c *Conn) writeFailed(err error) {
	c.broken = true
	c.awaitWhile(closeLinger, func() bool { return c.err == nil })
	c.fail(&network.ConnError{Remote: true, TransportError: err})
}
