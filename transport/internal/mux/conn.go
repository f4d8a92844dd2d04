package mux

import (
	"context"
	"errors"
	"net"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
)

// closeLinger is how long Close waits for the peer to take what is queued.
const closeLinger = 250 * time.Millisecond

// Conn is a muxed connection. network.Conn.As finds it under a libp2p one.
type Conn struct {
	muxer   *muxer
	secured net.Conn
	framing framing
	born    time.Time
	// ended is closed once the reader has gone.
	ended chan struct{}

	// mu guards the rest, and all streams and couriers. No I/O happens under it.
	mu sync.Mutex
	// err is why the connection ended, and nil until then.
	err error
	// progress signals room in the outbox, a buffer or a courier's window.
	progress sync.Cond
	// arrival signals a longer backlog.
	arrival sync.Cond

	streams           map[streamID]*Stream
	backlog           []*Stream
	couriers          []*Courier
	inbound, outbound int
	opened            uint64
	// unread counts the bytes in the streams' buffers, and booked the part of
	// Config.TotalBuffer reserved for them.
	unread, booked int

	sender
	prober
	pacer
	watchdog
}

func newConn(m *muxer, secured net.Conn, framing framing) *Conn {
	c := &Conn{
		muxer: m, secured: secured, framing: framing,
		born: time.Now(), ended: make(chan struct{}), streams: map[streamID]*Stream{},
	}
	c.progress.L, c.arrival.L = &c.mu, &c.mu
	c.window = firstWindow
	c.startWatchdog()
	go c.receive()
	return c
}

// As implements network.MuxedConn, for a target of type **Conn.
func (c *Conn) As(target any) bool {
	found, ok := target.(**Conn)
	if ok {
		*found = c
	}
	return ok
}

// OpenStream implements network.MuxedConn.
func (c *Conn) OpenStream(ctx context.Context) (network.MuxedStream, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	s, err := c.Open()
	if err != nil {
		return nil, err
	}
	return s, nil
}

// Open opens a stream. It does not block.
func (c *Conn) Open() (*Stream, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.outbound >= c.muxer.MaxStreams {
		return nil, ErrTooManyStreams
	}
	id, err := c.nextID()
	if err != nil {
		return nil, err
	}
	s := c.addStream(id)
	c.signal(frame{id: id, flags: flagOpen})
	return s, nil
}

func (c *Conn) nextID() (streamID, error) {
	id, ok := c.framing.nthStream(c.opened)
	if !ok {
		c.fail(&network.ConnError{ErrorCode: network.ConnGarbageCollected, TransportError: errors.New("stream numbers ran out")})
	}
	c.opened++
	return id, c.err
}

// AcceptStream implements network.MuxedConn.
func (c *Conn) AcceptStream() (network.MuxedStream, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for c.err == nil && len(c.backlog) == 0 {
		c.backlog = nil
		c.arrival.Wait()
	}
	if c.err != nil {
		return nil, c.err
	}
	s := c.backlog[0]
	c.backlog[0], c.backlog = nil, c.backlog[1:]
	if s.writeErr == nil && c.framing.windowed() {
		c.signal(frame{id: s.id, flags: flagAccept})
	}
	return s, nil
}

// IsClosed implements network.MuxedConn.
func (c *Conn) IsClosed() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.err != nil
}

// Close implements network.MuxedConn.
func (c *Conn) Close() error { return c.CloseWithError(network.ConnNoError) }

// CloseWithError implements network.MuxedConn. Only yamux can send the code.
func (c *Conn) CloseWithError(code network.ConnErrorCode) error {
	c.mu.Lock()
	c.fail(&network.ConnError{ErrorCode: code})
	c.mu.Unlock()
	<-c.ended
	return nil
}

// fail ends the connection for its users at once, and has the watchdog close
// the socket when the outbox is empty or closeLinger has passed.
func (c *Conn) fail(cause *network.ConnError) {
	if c.err != nil {
		return
	}
	if !cause.Remote && cause.ErrorCode != network.ConnNoError && c.framing.windowed() {
		c.queue(frame{flags: flagGoAway, value: uint32(cause.ErrorCode)}, nil)
		c.flushSoon()
		c.awaitsHangUp = true
	}
	c.err = cause
	for _, s := range c.streams {
		s.abort(cause)
	}
	c.backlog, c.waiters = nil, nil
	c.rebook()
	c.arrival.Broadcast()
	c.progress.Broadcast()
	c.timer.Reset(0)
}

// giveUp is fail for a fault of the peer or its link, which is reported.
func (c *Conn) giveUp(fault string, code network.ConnErrorCode, cause error) {
	if c.err == nil {
		c.muxer.Fault(fault)
		c.fail(&network.ConnError{ErrorCode: code, TransportError: cause})
	}
}

// sever closes the socket, which ends the reader and any write. A peer that has been told why
// may hang up first: while it still writes, our close would be a TCP reset that overtakes the reason.
func (c *Conn) sever() {
	c.awaitWhile(closeLinger, func() bool { return c.writing || c.awaitsHangUp })
	c.mu.Unlock()
	defer c.mu.Lock()
	_ = c.secured.Close() // Nobody is left to tell.
}

// await waits on cond, and reports false instead if the deadline has passed.
// A zero deadline never does. A timer exists only while someone waits.
func (c *Conn) await(cond *sync.Cond, deadline time.Time) bool {
	if !deadline.IsZero() {
		left := time.Until(deadline)
		if left <= 0 {
			return false
		}
		defer time.AfterFunc(left, func() {
			c.mu.Lock()
			defer c.mu.Unlock()
			cond.Broadcast()
		}).Stop()
	}
	cond.Wait()
	return true
}

// awaitWhile waits for progress until busy is false or the limit has passed.
func (c *Conn) awaitWhile(limit time.Duration, busy func() bool) {
	for deadline := time.Now().Add(limit); busy(); {
		if !c.await(&c.progress, deadline) {
			return
		}
	}
}

// age is the connection's clock, which is cheaper to read than time.Now.
func (c *Conn) age() time.Duration { return time.Since(c.born) }
