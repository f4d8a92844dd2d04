package push

import (
	"context"
	"errors"
	"io"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/wakurouter/wakurouter/transport/internal/mux"
)

// errTooLong is what becomes of a push that a client closes its stream on, and reads no further.
var errTooLong = errors.New("the client does not read so long a push")

// isTurnedDown reports whether the client ended a stream without its push, and is still there.
func isTurnedDown(err error) bool {
	_, connectionEnded := errors.AsType[*network.ConnError](err)
	return !connectionEnded && (errors.Is(err, network.ErrReset) || errors.Is(err, io.EOF))
}

// isOverloaded reports whether the client reset a stream for want of room.
func isOverloaded(err error) bool {
	reset, isReset := errors.AsType[*network.StreamError](err)
	return isReset && reset.ErrorCode == network.StreamResourceLimitExceeded
}

// streamCourier sends each push on an ordinary stream, with a goroutine that waits
// for its end. That costs more than a mux.Courier, but it works on any muxer and
// can wait for the outcome of one push. The link's sending lock guards it.
type streamCourier struct {
	link     *Link
	protocol string
	greeting []byte
	// finished has a token for each of the open streams that has ended.
	finished chan struct{}
	open     int
	// lastSize is that of the newest parcel.
	lastSize int
	// accepted is set while the client is known to take the protocol.
	accepted bool
}

func newStreamCourier(l *Link, protocol string) *streamCourier {
	return &streamCourier{link: l, protocol: protocol, greeting: mux.Greeting(protocol), finished: make(chan struct{}, maxWindow)}
}

// Send is like mux.Courier.Send.
func (c *streamCourier) Send(parcels []mux.Parcel, window int) (int, error) {
	l := c.link
	if err := c.awaitFewerThan(window, l.config.Timeout+transit(c.lastSize)); err != nil {
		return 0, err
	}
	for sent, parcel := range parcels {
		if sent > 0 && (c.unfinished() >= window || l.resends.over.Load() != nil) {
			return sent, nil
		}
		stream, echo, err := c.post(parcel)
		switch {
		case err == nil:
			c.open++
			go func(size int) {
				c.settle(parcel, c.awaitEnd(stream, echo, size, transit(maxUnseen)))
				c.finished <- struct{}{}
			}(c.lastSize)
		case errors.Is(err, errTooLong), isTurnedDown(err) && l.resendingHelps():
			c.settle(parcel, err)
		default:
			return sent, err
		}
	}
	return len(parcels), nil
}

func (c *streamCourier) settle(parcel mux.Parcel, outcome error) {
	if isTurnedDown(outcome) || errors.Is(outcome, mux.ErrRefused) {
		c.link.turnedDown(c.protocol, parcel)
	} else {
		c.link.settle(parcel, outcome)
	}
}

// deliver sends one parcel, with the client's consent, and waits for what becomes of it.
func (c *streamCourier) deliver(parcel mux.Parcel) error {
	c.accepted = false
	stream, echo, err := c.post(parcel)
	if err != nil {
		return err
	}
	return c.awaitEnd(stream, echo, c.lastSize, transit(c.lastSize))
}

// post writes a parcel on a new stream, and returns the echo that the client owes.
// Until the client has accepted the protocol, the parcel waits for its answer, so
// that a refusal costs no push.
func (c *streamCourier) post(parcel mux.Parcel) (stream network.MuxedStream, echo []byte, err error) {
	timeout := c.link.config.Timeout
	if stream, err = c.link.open(c.protocol); err != nil {
		return nil, nil, err
	}
	if c.accepted {
		echo = c.greeting
	} else if err := negotiate(stream, c.greeting, timeout+transit(c.lastSize)); err != nil {
		return nil, nil, err
	}
	data := slices.Concat(echo, parcel.Head, parcel.Body)
	c.accepted, c.lastSize = true, len(data)
	if err := mux.WriteSteadily(stream, data, timeout+transit(min(len(data), yamuxWindow))); err != nil {
		// As a stall, that push would wait for the client's return and stall it again.
		if isTimeout(err) && readToEnd(stream, time.Now().Add(laterCloseWait)) == nil {
			err = errTooLong
		}
		_ = stream.Reset() // It cannot fail.
		return nil, nil, stalledIfLate(err)
	}
	_ = stream.CloseWrite() // If the client has reset it, the answer says so.
	return stream, echo, nil
}

// awaitEnd waits for the client to be done with a stream, and frees it.
func (c *streamCourier) awaitEnd(stream network.MuxedStream, echo []byte, size int, allowance time.Duration) error {
	// After both closes a reset sends nothing, and after ours it leaves the client its data.
	defer func() { _ = stream.Reset() }()
	deadline := time.Now().Add(c.link.config.Timeout + allowance)
	_ = stream.SetReadDeadline(deadline) // A dead stream fails the read.
	if err := readEcho(stream, echo); err != nil {
		return stalledIfLate(err)
	}
	return c.link.closing.await(stream, size, deadline)
}

// unfinished counts the streams that the client is not done with.
func (c *streamCourier) unfinished() int {
	for ; len(c.finished) > 0; c.open-- {
		<-c.finished
	}
	return c.open
}

// awaitFewerThan gives up if no stream ends within the limit.
func (c *streamCourier) awaitFewerThan(streams int, limit time.Duration) error {
	for c.unfinished() >= streams {
		select {
		case <-c.finished:
			c.open--
		case <-c.link.ctx.Done():
			return context.Cause(c.link.ctx)
		case <-time.After(limit):
			return mux.ErrStalled
		}
	}
	return nil
}

// finish waits until the client is done with every stream, or the deadline.
func (c *streamCourier) finish(deadline time.Time) {
	for open := c.unfinished(); open > 0 && c.awaitFewerThan(open, time.Until(deadline)) == nil; {
		open = c.unfinished()
	}
}
