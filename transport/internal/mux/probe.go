package mux

import (
	"slices"
	"time"
)

// Position counts the bytes that a connection has queued for its peer. They
// leave in that order, so an answer to any of them vouches for all before.
type Position int64

// prober learns how much the peer has received. TCP cannot tell that behind a
// proxy, but an answer from the peer can. One probe is out at a time.
type prober struct {
	received Position
	probing  bool
	probe    probe
	waiters  []waiter
	// rider is a call that waits for the next Send to have a position.
	rider func()
	// spent is the stream of an mplex probe whose reset waits for a write to leave in, or zero.
	spent streamID
	// due are the calls that the reader owes. Only it uses them, so they need no lock.
	due []func()
}

type probe struct {
	// id is the stream of an mplex probe, and token the number of a yamux ping.
	id    streamID
	token uint32
	// position is where it begins, and so what it vouches for.
	position, end Position
	sent          time.Duration
	// ahead is how many bytes may have been in its way, and unwritten how many surely were.
	ahead, unwritten int64
	// rode is set if it left with a Send, so that another is likely to follow.
	rode bool
}

type waiter struct {
	position Position
	call     func()
}

// Position returns the end of all that Write and Send have taken so far.
func (c *Conn) Position() Position {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.total
}

// Received returns the position up to which the peer's muxer is known to have
// everything. It stays valid after the connection has ended.
func (c *Conn) Received() Position {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.received
}

// AfterReceived has call made once Received has reached a position, and probes
// the peer to that end. It does not block. If the position is reached already it
// returns false, and makes no call; nor does it if the connection ends first.
// The connection's reader makes the call, which may use the connection but must not block.
func (c *Conn) AfterReceived(position Position, call func()) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if position = min(position, c.total); position <= c.received {
		return false
	}
	if c.err == nil {
		c.waiters = append(c.waiters, waiter{position, call})
		c.sendProbe()
		c.flushSoon()
	}
	return true
}

// AfterNextSend is AfterReceived for the end of the next Send, in whose write the probe then leaves.
func (c *Conn) AfterNextSend(call func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.rider = call
}

// boardRiders adds to a Send what would else take a write of its own.
func (c *Conn) boardRiders() {
	if c.err != nil {
		return
	}
	c.resetSpent()
	wasProbing := c.probing
	if c.rider != nil {
		c.waiters, c.rider = append(c.waiters, waiter{c.total, c.rider}), nil
		c.sendProbe()
	}
	if c.probeIfDue(); !wasProbing {
		c.probe.rode = c.probing
	}
}

func (c *Conn) resetSpent() {
	if c.spent != 0 {
		c.queue(frame{id: c.spent, flags: flagReset}, nil)
		c.spent = 0
	}
}

// sendProbe queues a probe, unless one is out. Since mplex has no ping, it opens
// a stream there and begins a negotiation, which every libp2p peer answers.
func (c *Conn) sendProbe() {
	if c.probing || c.err != nil {
		return
	}
	c.resetSpent()
	c.probing = true
	c.probe = probe{token: c.probe.token + 1, position: c.total, sent: c.age(), ahead: c.unanswered(), unwritten: int64(c.outbox.size)}
	if c.framing.windowed() {
		c.queue(frame{flags: flagPing, value: c.probe.token}, nil)
	} else if id, err := c.nextID(); err == nil {
		c.probe.id = id
		c.queue(frame{id: id, flags: flagOpen}, nil, []byte(MultistreamHeader))
	}
	c.probe.end = c.total
}

func (c *Conn) answersProbe(f frame) bool {
	if c.framing.windowed() {
		return c.probing && f.flags == flagPong && f.value == c.probe.token
	}
	return c.probing && f.id == c.probe.id
}

func (c *Conn) handleAnswer(f frame) {
	switch {
	case c.framing.windowed() || f.flags&flagReset != 0:
	case c.probe.rode: // If no Send follows, the next probe takes the reset along.
		c.spent = f.id
	default:
		c.signal(frame{id: f.id, flags: flagReset}) // The stream is still open at the peer, so this is safe.
	}
	c.probing = false
	c.noteReceived(c.probe.position)
	c.beginRound(c.probe)
	if len(c.waiters) > 0 {
		c.sendProbe()
	}
	c.probeIfDue()
	c.flushSoon()
}

// noteReceived is for the reader, when the peer has answered what followed a position.
func (c *Conn) noteReceived(position Position) {
	if position <= c.received {
		return
	}
	c.received, c.settled = position, max(c.settled, position)
	c.waiters = slices.DeleteFunc(c.waiters, func(w waiter) bool {
		if w.position <= position {
			c.due = append(c.due, w.call)
		}
		return w.position <= position
	})
	if c.held {
		c.progress.Broadcast()
	}
}

func (c *Conn) makeDueCalls() {
	for _, call := range c.due {
		call()
	}
	clear(c.due)
	c.due = c.due[:0]
}
