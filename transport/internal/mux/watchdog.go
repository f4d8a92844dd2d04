package mux

import (
	"time"

	"github.com/libp2p/go-libp2p/core/network"
)

// watchdog is the connection's one timer. Reads and writes only note the time,
// which costs far less than moving a deadline. Times are the connection's age.
type watchdog struct {
	timer        *time.Timer
	writeTimeout time.Duration
	// stalled, if set, is told first when the peer takes nothing for that long.
	stalled func()
	// heard is when the last frame came.
	heard time.Duration
	// excused is the last time at which an answer may have been held up on its way
	// to us, and incoming counts the bytes that have come since.
	excused  time.Duration
	incoming int
	// paused is set while the reader waits for a buffer, and so hears nothing.
	paused bool
	// severing is set once the socket is about to be closed, and severed after.
	severing, severed bool
	// awaitsHangUp holds from our go-away until the reader has met the end.
	awaitsHangUp bool
}

func (c *Conn) startWatchdog() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.writeTimeout = c.muxer.WriteTimeout
	c.timer = time.AfterFunc(min(c.writeTimeout, c.muxer.KeepAlive), c.watch)
}

// SetWriteTimeout replaces Config.WriteTimeout for this connection. If the peer
// takes longer, stalled is called before the connection ends. It must neither
// block nor use the connection.
func (c *Conn) SetWriteTimeout(timeout time.Duration, stalled func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if timeout < c.writeTimeout {
		c.timer.Reset(0)
	}
	c.writeTimeout, c.stalled = timeout, stalled
}

func (c *Conn) watch() {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.err == nil:
		now := c.age()
		if c.paused {
			c.excuse(now)
		}
		if next := min(c.watchWrite(now), c.watchPeer(now)); c.err == nil {
			c.timer.Reset(next - now)
		}
	case !c.severing:
		c.severing = true
		c.sever()
		c.severed = true
		c.progress.Broadcast()
	}
}

// hear notes a frame. The peer's answers wait behind its own bulk data.
func (c *Conn) hear(size int) {
	c.heard = c.age()
	if c.incoming += size; c.incoming >= ProgressStep {
		c.excuse(c.heard)
	}
}

func (c *Conn) excuse(now time.Duration) { c.heard, c.excused, c.incoming = now, now, 0 }

// answerDue is the deadline for the peer to act on what has been queued.
func (c *Conn) answerDue() time.Time {
	return time.Now().Add(patience(c.writeTimeout, c.unanswered()))
}

// watchWrite ends a connection whose data is stuck, at the socket or for want
// of an answer, and says when to look again.
func (c *Conn) watchWrite(now time.Duration) time.Duration {
	due := now + c.writeTimeout
	if c.writing {
		due = c.writeBegan + c.writeTimeout
	}
	if c.held && c.probing {
		due = min(due, max(c.probe.sent, c.heldAt, c.excused)+patience(c.writeTimeout, c.probe.ahead))
	}
	if now >= due {
		if c.stalled != nil {
			c.stalled()
		}
		c.giveUp("stalled", network.ConnNoError, ErrStalled)
	}
	return due
}

// watchPeer probes a silent peer, gives up on it, and says when to look again.
func (c *Conn) watchPeer(now time.Duration) time.Duration {
	silent := c.heard + c.muxer.KeepAlive
	if now < silent {
		return silent
	}
	c.catchUp()
	c.sendProbe()
	c.flushSoon()
	due := max(silent, c.probe.sent) + patience(c.muxer.ProbeTimeout, c.probe.ahead)
	if now >= due {
		c.giveUp("silent", network.ConnNoError, ErrSilent)
	}
	return due
}
