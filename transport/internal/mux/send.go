package mux

import (
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
)

const (
	// maxChunk is the payload of the largest frame that Write sends.
	maxChunk = maxWrite - maxHeader
	// maxWhole is the largest parcel that goes in one frame. It fits a new yamux stream.
	maxWhole = initialCredit
	// outboxRoom is the size of the outbox from which data has to wait.
	outboxRoom = 64 << 10
	// usualBatch is the number of parcels that Send handles without allocating.
	usualBatch = 64
	// outboxLimit bounds the frames that cannot wait. Only a peer that provokes
	// answers and reads none gets there.
	outboxLimit = 512 << 10
)

// sender moves the outbox to the socket. At most one goroutine writes at a time,
// and none exists while there is nothing to write.
type sender struct {
	outbox  outbox
	writing bool
	// writeBegan is the connection's age when the write in progress began.
	writeBegan time.Duration
	// total counts the bytes ever queued, and written those that the socket took.
	total, written Position
	// broken is set once a write has failed. Nothing is written after that.
	broken bool
}

// queue adds a frame to the outbox, as outbox.add does.
func (c *Conn) queue(f frame, shared []byte, parts ...[]byte) {
	before := c.outbox.size
	c.outbox.add(c.framing, f, shared, parts...)
	c.total += Position(c.outbox.size - before)
}

// signal sends a frame without payload. It never waits, so the reader may call it.
func (c *Conn) signal(f frame) {
	switch {
	case c.err != nil:
	case c.outbox.size > outboxLimit:
		c.giveUp("answers_not_read", network.ConnResourceLimitExceeded, fmt.Errorf("%w: %d bytes wait for it", ErrStalled, c.outbox.size))
	default:
		c.queue(f, nil)
		c.flushSoon()
	}
}

// flushSoon has another goroutine write the outbox, so that the caller keeps
// its deadline, and what it sends next may join the same write.
func (c *Conn) flushSoon() {
	if c.writing || c.outbox.size == 0 {
		return
	}
	c.writing, c.writeBegan = true, c.age()
	go func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		for c.outbox.size > 0 {
			c.writeQueued()
		}
		c.writing = false
		c.progress.Broadcast()
	}()
}

// dispatch writes the outbox on the caller's goroutine, unless another is at it,
// and returns how many parcels the socket took. Each ends at a position.
// The count is exact, since a peer cannot use part of a Noise message.
func (c *Conn) dispatch(ends []Position) (int, error) {
	c.boardRiders()
	if !c.writing && c.outbox.size > 0 {
		c.writing = true
		c.writeQueued()
		c.writing = false
		c.progress.Broadcast()
		c.flushSoon()
	}
	for sent, end := range ends {
		if err := c.awaitWritten(end); err != nil {
			return sent, err
		}
	}
	return len(ends), nil
}

// AwaitWritten waits until the socket has taken everything up to a position. If
// it never will, it returns why the connection ended.
func (c *Conn) AwaitWritten(position Position) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.awaitWritten(position)
}

func (c *Conn) awaitWritten(position Position) error {
	for c.written < position && c.writing {
		c.progress.Wait()
	}
	if c.written < position {
		return c.err
	}
	return nil
}

// writeQueued empties the outbox into the socket, and unlocks meanwhile.
func (c *Conn) writeQueued() {
	taken := c.outbox
	c.outbox = outbox{}
	c.progress.Broadcast()
	taken.drain(c.write)
	if c.outbox.size == 0 {
		c.outbox = taken // Its list has room for the next batch.
	}
}

func (c *Conn) write(chunk []byte) bool {
	if c.broken {
		return false
	}
	// The peer gets a write whole or not at all, so what follows a probe would delay its answer.
	if cut := c.probe.end - c.written; cut > 0 && cut < Position(len(chunk)) {
		return c.write(chunk[:cut]) && c.write(chunk[cut:])
	}
	c.writeBegan = c.age()
	c.mu.Unlock()
	_, err := c.secured.Write(chunk)
	c.mu.Lock()
	if err != nil {
		c.writeFailed(err)
		return false
	}
	c.written += Position(len(chunk))
	return true
}

// writeFailed first lets the reader find the code that the peer left with.
func (c *Conn) writeFailed(err error) {
	c.broken = true
	c.awaitWhile(closeLinger, func() bool { return c.err == nil })
	c.fail(&network.ConnError{Remote: true, TransportError: err})
}
