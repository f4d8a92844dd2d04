package push

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/wakurouter/wakurouter/transport/internal/mux"
)

const (
	// What a socket has taken moves on unseen. It is assumed to be at most
	// maxUnseen bytes, and to move at slowestRate bytes a second.
	maxUnseen, slowestRate = 4 << 20, 16 << 10
	// yamuxWindow is what may have to arrive before a client makes room for more.
	yamuxWindow = 256 << 10
	// A client that has never closed a stream gets firstCloseWait to, and
	// laterCloseWait once leaving them open is known to be its way.
	firstCloseWait, laterCloseWait = time.Second, 20 * time.Millisecond
	// A stream that the host has no room for is tried again after firstRoomWait, doubling up to lastRoomWait.
	firstRoomWait, lastRoomWait = 20 * time.Millisecond, 2 * time.Second
)

// transit is how long bytes that are written may yet take to arrive.
func transit(size int) time.Duration {
	return time.Duration(min(size, maxUnseen)) * time.Second / slowestRate
}

// open opens a stream, on our muxer or on that of an embedder's host.
func (l *Link) open(id string) (network.MuxedStream, error) {
	ctx, cancel := context.WithTimeout(l.ctx, l.config.Timeout)
	defer cancel()
	if l.muxed != nil {
		return l.muxed.OpenStream(ctx)
	}
	// A push waits for room, since a link that fails leaves a connected peer with nothing until it pings.
	for wait := firstRoomWait; ; wait = min(2*wait, lastRoomWait) {
		stream, err := l.openOnHost(ctx, id)
		if !errors.Is(err, network.ErrResourceLimitExceeded) {
			return stream, err
		}
		l.config.NoRoom()
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return nil, stalledIfLate(context.Cause(ctx))
		}
	}
}

func (l *Link) openOnHost(ctx context.Context, id string) (network.MuxedStream, error) {
	stream, err := l.conn.NewStream(network.WithAllowLimitedConn(ctx, "filter push"))
	if err != nil {
		return nil, stalledIfLate(err)
	}
	if err := stream.SetProtocol(protocol.ID(id)); err != nil {
		_ = stream.Reset() // It cannot fail.
		return nil, err
	}
	return stream, nil
}

// negotiate resets the stream unless the peer accepts the protocol.
func negotiate(stream network.MuxedStream, greeting []byte, timeout time.Duration) error {
	_ = stream.SetDeadline(time.Now().Add(timeout)) // A dead stream fails the write.
	_, err := stream.Write(greeting)
	if err == nil {
		err = readEcho(stream, greeting)
	}
	if err != nil {
		_ = stream.Reset() // It cannot fail.
		return stalledIfLate(err)
	}
	_ = stream.SetDeadline(time.Time{})
	return nil
}

// readEcho stops at the first byte that differs, since a refusal is shorter.
func readEcho(r io.Reader, greeting []byte) error {
	answer := make([]byte, len(greeting))
	for len(greeting) > 0 {
		n, err := r.Read(answer[:len(greeting)])
		if !bytes.HasPrefix(greeting, answer[:n]) {
			return mux.ErrRefused
		}
		if greeting = greeting[n:]; err != nil && len(greeting) > 0 {
			return fmt.Errorf("negotiating a push stream: %w", err)
		}
	}
	return nil
}

// errLeftOpen is the end of a stream whose client closes none, and so says nothing of what it has read.
var errLeftOpen = errors.New("the client leaves its streams open")

// closing learns whether a client closes the streams that it has read, as all but
// js-libp2p do.
type closing struct {
	firstWait          time.Duration
	closes, leavesOpen atomic.Bool
}

func (c *closing) noteClose() {
	if !c.closes.Load() { // A load is cheaper.
		c.closes.Store(true)
	}
}

// await waits for the client to close a stream, for as long as that is likely. One
// that does close streams has until the deadline. unseen bytes may be on their way.
func (c *closing) await(stream network.MuxedStream, unseen int, deadline time.Time) error {
	until := deadline
	switch {
	case c.closes.Load():
	case c.leavesOpen.Load():
		until = time.Now().Add(laterCloseWait)
	default:
		until = time.Now().Add(c.firstWait + transit(unseen))
	}
	err := readToEnd(stream, until)
	switch {
	case err == nil:
		c.noteClose()
	case isTimeout(err) && !c.closes.Load():
		c.leavesOpen.Store(true)
		return errLeftOpen
	case isTimeout(err) && until.Before(deadline): // It has closed another meanwhile.
		return c.await(stream, unseen, deadline)
	}
	return stalledIfLate(err)
}

func readToEnd(stream network.MuxedStream, deadline time.Time) error {
	_ = stream.SetReadDeadline(deadline) // A dead stream fails the read.
	_, err := io.Copy(io.Discard, stream)
	return err
}

func stalledIfLate(err error) error {
	if isTimeout(err) {
		return mux.ErrStalled
	}
	return err
}

func isTimeout(err error) bool {
	late, ok := errors.AsType[net.Error](err)
	return ok && late.Timeout()
}
