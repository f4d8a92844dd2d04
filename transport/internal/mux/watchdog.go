package mux

import (
	"io"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
)

// watchdog is the connection's one timer. Reads and writes only note the time,
// which costs far less than moving a deadline. Times are the connection's age.
type watchdog struct {
	timer        *time.Timer
	writeTimeout time.Duration
	// stalled, if set, is told first when a write takes longer than that.
	stalled func()
	// heard is when the last frame came. A probe is unanswered if it is later.
	heard, probed time.Duration
	// paused is set while the reader waits for a buffer, and so hears nothing.
	paused bool
	// severing is set once the socket is about to be closed, and severed after.
	severing, severed bool
}

func (c *Conn) startWatchdog() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.writeTimeout = c.muxer.WriteTimeout
	c.timer = time.AfterFunc(min(c.writeTimeout, c.muxer.KeepAlive), c.watch)
}

// SetWriteTimeout replaces Config.WriteTimeout for this connection. If a write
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

// watchWrite ends a connection whose write is stuck, and says when to look again.
func (c *Conn) watchWrite(now time.Duration) time.Duration {
	if !c.writing {
		return now + c.writeTimeout
	}
	due := c.writeBegan + c.writeTimeout
	if now >= due {
		if c.stalled != nil {
			c.stalled()
		}
		c.fail(&network.ConnError{TransportError: ErrStalled})
	}
	return due
}

// watchPeer probes a silent peer, gives up on it, and says when to look again.
func (c *Conn) watchPeer(now time.Duration) time.Duration {
	if c.paused {
		c.heard = now
	}
	if c.probed <= c.heard {
		if due := c.heard + c.muxer.KeepAlive; now < due {
			return due
		}
		c.probed = now
		c.probe()
	}
	due := c.probed + c.muxer.ProbeTimeout
	if now >= due {
		c.fail(&network.ConnError{TransportError: ErrSilent})
	}
	return due
}

// probe provokes an answer. Since mplex has no ping, it opens a stream and
// begins a negotiation, which every libp2p peer answers. The stream is still
// open at the peer then, so resetting it is safe.
func (c *Conn) probe() {
	if c.framing.windowed() {
		c.signal(frame{flags: flagPing})
		return
	}
	id, err := c.nextID()
	if err != nil {
		return
	}
	s := c.addStream(id)
	s.readDeadline = time.Now().Add(c.muxer.ProbeTimeout)
	c.queue(frame{id: id, flags: flagOpen}, []byte(multistreamHeader))
	c.flushSoon()
	go func() {
		_, _ = io.CopyN(io.Discard, s, 1) // Any frame counts as the answer.
		_ = s.Reset()
	}()
}
