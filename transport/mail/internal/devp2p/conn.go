// Package devp2p runs one capability over one RLPx connection. It stands in for
// go-ethereum's p2p.Server, which would bring discovery, NAT traversal and a
// global logger, admit one connection per address every 30 s, and inflate
// packets to 16 MiB before anyone could refuse them.
package devp2p

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/ethereum/go-ethereum/p2p/rlpx"
	"github.com/golang/snappy"
)

// MaxPacketSize bounds a packet's body, uncompressed.
const MaxPacketSize = 1 << 20

// The packet codes of devp2p itself. The capability's begin at FirstCode.
const (
	helloCode = iota
	disconnectCode
	pingCode
	PongCode

	FirstCode = 16
)

// farewellTimeout is how long a peer gets to take the reason for a disconnect.
const farewellTimeout = time.Second

// ErrOversized refuses a packet above MaxPacketSize.
var ErrOversized = fmt.Errorf("%w: a packet is larger than %d bytes", ProtocolError, MaxPacketSize)

// Conn is a connection past its handshake. Its methods may be called
// concurrently, and Run must be called once.
type Conn struct {
	// Remote is who the handshake proved the peer to be.
	Remote NodeID
	// Agent is the peer's name for itself: untrusted text.
	Agent string
	// Version is the highest version of the capability that both sides offer.
	Version uint

	timeout    time.Duration
	socket     *socket
	frames     *rlpx.Conn
	compressed bool
	ctx        context.Context
	stop       context.CancelCauseFunc

	writing  sync.Mutex
	writeErr error // a failed write leaves the cipher out of step for good
}

// Context is done once the connection is ending, and its cause says why.
func (c *Conn) Context() context.Context { return c.ctx }

// Stop makes Run return cause, and does not block. If cause wraps a Reason, the
// peer is told it.
func (c *Conn) Stop(cause error) { c.stop(cause) }

// Traffic returns the bytes read and written so far.
func (c *Conn) Traffic() (in, out uint64) { return c.socket.in.Load(), c.socket.out.Load() }

// Run keeps the connection alive and passes each packet to handle, until either
// fails or Stop is called. A body is valid only during the call. Pings are
// answered here and passed on too, so that handle can pace all traffic.
func (c *Conn) Run(handle func(code uint64, body []byte) error) error {
	var background sync.WaitGroup
	background.Go(c.keepAlive)
	background.Go(func() {
		<-c.ctx.Done()
		c.hangUp(context.Cause(c.ctx))
	})
	for c.ctx.Err() == nil {
		c.socket.awaitMore()
		code, body, err := c.read()
		if err == nil && code == pingCode {
			err = c.Write(PongCode, emptyList())
		}
		if err == nil {
			err = handle(code, body)
		}
		if err != nil {
			c.stop(err)
		}
	}
	background.Wait()
	return context.Cause(c.ctx)
}

// Write sends one packet. A failure ends the connection.
func (c *Conn) Write(code uint64, body []byte) error {
	if c.ctx.Err() != nil {
		return context.Cause(c.ctx)
	}
	err := c.write(code, body)
	if err != nil {
		c.stop(err)
	}
	return err
}

// Ping asks the peer for a packet with PongCode.
func (c *Conn) Ping() error { return c.Write(pingCode, emptyList()) }

func (c *Conn) write(code uint64, body []byte) error {
	if c.compressed {
		body = snappy.Encode(nil, body)
	}
	c.writing.Lock()
	defer c.writing.Unlock()
	if c.writeErr == nil {
		_, c.writeErr = c.frames.Write(code, body)
	}
	return c.writeErr
}

func (c *Conn) read() (code uint64, body []byte, err error) {
	code, body, _, err = c.frames.Read()
	if timeout, ok := errors.AsType[net.Error](err); ok && timeout.Timeout() {
		return 0, nil, fmt.Errorf("%w: the peer fell silent", ReadTimeout)
	}
	if err != nil {
		return 0, nil, err
	}
	plain, err := unpack(body, c.compressed)
	if code == disconnectCode {
		if err != nil {
			plain = body // a peer that refuses our Hello has not turned compression on
		}
		return 0, nil, decodeDisconnect(plain)
	}
	return code, plain, err
}

// unpack checks a body's size before it spends anything on it.
func unpack(body []byte, compressed bool) ([]byte, error) {
	size, err := len(body), error(nil)
	if compressed {
		size, err = snappy.DecodedLen(body)
	}
	if err == nil && size > MaxPacketSize {
		return nil, ErrOversized
	}
	if err == nil && compressed {
		body, err = snappy.Decode(nil, body)
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ProtocolError, err)
	}
	return body, nil
}

// keepAlive pings often enough that a live peer is never silent for the timeout.
func (c *Conn) keepAlive() {
	ticker := time.NewTicker(c.timeout / 3)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			_ = c.Ping() // a failure ends ctx
		case <-c.ctx.Done():
			return
		}
	}
}

// hangUp closes the socket, which frees whoever is blocked on it.
func (c *Conn) hangUp(cause error) {
	closeSocket := func() { _ = c.socket.Close() }
	defer closeSocket()
	if reason, ok := errors.AsType[Reason](cause); ok {
		defer time.AfterFunc(farewellTimeout, closeSocket).Stop()
		_ = c.write(disconnectCode, reason.encode()) // a courtesy
	}
}

func emptyList() []byte { return []byte{0xc0} }
