package transport

import (
	"context"
	"errors"
	"io"
	"net/netip"
	"time"

	"github.com/wakurouter/wakurouter/messages"
	"github.com/wakurouter/wakurouter/transport/internal/mux"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

// This file moves the bytes of an exchange, within its limits on time and memory.

const (
	// idleTimeout is long because js-waku opens its streams ahead of need.
	idleTimeout = 5 * time.Minute
	// stepTimeout bounds each mux.ProgressStep of a request that has begun, and of a reply.
	stepTimeout = 30 * time.Second
	// The bytes of requests being read and pages being written are bounded for
	// each connection and in total. Small ones are exempt, so that they always get through.
	maxConnectionTransfer = 32 << 20
	maxTotalTransfer      = 256 << 20
	exemptTransfer        = 4 << 10
	// One address may hold one addressShare of the total, and of what is kept of it.
	addressShare = 2
	// Part of the total is kept for connections that hold little, so that a few
	// greedy ones cannot keep every large message out.
	modestTransfer, keptTransfer = 256 << 10, 64 << 20
	// The id of a request that is too large is looked for in its beginning, if that comes soon.
	beginningSize, beginningTimeout = 2 << 10, 2 * time.Second
	// maxSkipped bounds what is read of a refused request.
	maxSkipped = 4 * messages.LargestMessageSize
)

func (x *exchange) readRequest() (err error) {
	if x.server.config.Host != nil { // it will not close the connection for us
		defer context.AfterFunc(x.conn.ctx, func() { _ = x.stream.Reset() })()
	}
	_ = x.stream.SetReadDeadline(time.Now().Add(idleTimeout))
	x.frame, err = wire.ReadFrame(x, x.family.maxFrame)
	failure, isFailure := errors.AsType[*messages.Failure](err)
	if !isFailure {
		return err
	}
	if x.readErr = err; failure.Code == messages.Code_CODE_TOO_LARGE {
		_ = x.stream.SetReadDeadline(time.Now().Add(beginningTimeout))
		x.frame, _ = io.ReadAll(io.LimitReader(x, beginningSize)) // whatever came will do
	}
	return nil
}

// Read reads the request, and accounts for it as it arrives.
func (x *exchange) Read(buffer []byte) (int, error) {
	n, err := x.stream.Read(buffer)
	if x.received += int64(n); x.received > x.nextStep {
		x.nextStep = x.received + mux.ProgressStep - 1
		_ = x.stream.SetReadDeadline(time.Now().Add(stepTimeout))
	}
	x.conn.bytesIn.Add(uint64(n))
	if x.received > exemptTransfer && x.readErr == nil {
		if err := x.holdTransfer(int64(n)); err != nil {
			return 0, err
		}
	}
	return n, err
}

// skipRequest reads a refused request to its end, within reason: its sender may
// not look for the reply until it has written it all.
func (x *exchange) skipRequest() {
	x.frame = nil
	x.releaseTransfer()
	_ = x.stream.SetReadDeadline(time.Now().Add(stepTimeout))
	_, _ = io.CopyN(io.Discard, x, maxSkipped) // it is refused either way
}

// writeReply returns an error unless the socket has taken the reply. With
// another's muxer, all that can be known is that the muxer has.
func (x *exchange) writeReply(reply []byte) error {
	x.conn.bytesOut.Add(uint64(len(reply)))
	if err := mux.WriteSteadily(x.stream, wire.Frame(reply), stepTimeout); err != nil {
		return err
	}
	// js-waku reads until the end. Another may have read the reply and left already.
	if x.conn.muxed == nil {
		_ = x.stream.CloseWrite()
		return nil
	}
	end := x.conn.muxed.Position()
	_ = x.stream.CloseWrite()
	x.conn.noteReply(end)
	return x.conn.muxed.AwaitWritten(end)
}

func (x *exchange) holdTransfer(size int64) error {
	if !x.conn.inTransfer.Take(size, maxConnectionTransfer) {
		return messages.Failf(messages.Code_CODE_TOO_MANY_REQUESTS, "too many bytes are in transfer on this connection")
	}
	total := int64(maxTotalTransfer)
	if x.conn.inTransfer.Held() > modestTransfer {
		total -= keptTransfer
	}
	if !x.server.addressTransfer.Take(x.boundedAddress, size, total/addressShare) {
		x.conn.inTransfer.Release(size)
		return messages.Failf(messages.Code_CODE_TOO_MANY_REQUESTS, "too many bytes are in transfer with this address: try again in 1s")
	}
	if !x.server.inTransfer.Take(size, total) {
		x.conn.inTransfer.Release(size)
		x.server.addressTransfer.Release(x.boundedAddress, size)
		return messages.Failf(messages.Code_CODE_UNAVAILABLE, "the node is busy: too many bytes are in transfer")
	}
	x.held += size
	return nil
}

// boundedAddress is invalid for a peer to which no limit by address applies.
func (s *Server) boundedAddress(c *connection) netip.Addr {
	if s.isGiven(c.RemotePeer()) || s.config.NoRateLimit {
		return netip.Addr{}
	}
	return c.address
}

func (x *exchange) releaseTransfer() {
	x.server.addressTransfer.Release(x.boundedAddress, x.held)
	x.conn.inTransfer.Release(x.held)
	x.server.inTransfer.Release(x.held)
	x.held = 0
}
