package push

import (
	"cmp"
	"context"
	"errors"
	"io"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/wakurouter/wakurouter/transport/internal/mux"
)

var errUnread = errors.New("the client did not read the push")

// isTurnedDown reports whether the client ended a stream without its push, and is still there.
func isTurnedDown(err error) bool {
	_, connectionEnded := errors.AsType[*network.ConnError](err)
	return !connectionEnded && (errors.Is(err, network.ErrReset) || errors.Is(err, errUnread) || errors.Is(err, io.EOF))
}

// streamCourier sends each push on an ordinary stream, with a goroutine that waits
// for its end. That costs more than a mux.Courier, but it works on any muxer and
// knows which push was turned down. The link's sending lock guards it.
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
		switch err := c.post(parcel, func(outcome error) { c.settle(parcel, outcome) }); {
		case isTurnedDown(err) && l.resendingHelps(): // go-waku's reset can overtake its consent.
			l.turnedDown(c, parcel)
		case err != nil:
			return sent, err
		default:
			c.open++
		}
	}
	return len(parcels), nil
}

func (c *streamCourier) settle(parcel mux.Parcel, outcome error) {
	switch {
	case isTurnedDown(outcome), errors.Is(outcome, mux.ErrRefused):
		c.link.turnedDown(c, parcel)
	case outcome != nil:
		c.link.noteLoss()
	}
	c.finished <- struct{}{}
}

// deliver sends one parcel, with the client's consent, and waits for what becomes of it.
func (c *streamCourier) deliver(parcel mux.Parcel) error {
	c.accepted = false
	outcome := make(chan error, 1)
	if err := c.post(parcel, func(err error) { outcome <- err }); err != nil {
		return err
	}
	select {
	case err := <-outcome:
		return err
	case <-time.After(c.link.config.Timeout + transit(c.lastSize)):
		return mux.ErrStalled
	}
}

// post writes a parcel on a new stream and, unless it returns an error, calls ended
// with the outcome later. Until the client has accepted the protocol, the parcel
// waits for its answer, so that a refusal costs no push.
func (c *streamCourier) post(parcel mux.Parcel, ended func(outcome error)) error {
	timeout := c.link.config.Timeout
	stream, err := c.link.open(c.protocol)
	if err != nil {
		return err
	}
	greeting := c.greeting
	if !c.accepted {
		if err := negotiate(stream, greeting, timeout+transit(c.lastSize)); err != nil {
			return err
		}
		c.accepted, greeting = true, nil
	}
	data := slices.Concat(greeting, parcel.Head, parcel.Body)
	size, written := len(data), make(chan error, 1)
	c.lastSize = size
	// It watches during the write, which would otherwise wait in vain for a client
	// that has closed the stream on a push too long for it.
	go func() {
		err := c.awaitEnd(stream, greeting, size, written)
		if writeErr, posted := <-written; posted {
			ended(cmp.Or(err, writeErr))
		}
	}()
	err = writeSteadily(stream, data, timeout)
	if err != nil && !isTurnedDown(err) {
		close(written)
		_ = stream.Reset() // It cannot fail.
		return err
	}
	_ = stream.CloseWrite() // If the client has reset it, the outcome says so.
	written <- err
	return nil
}

// awaitEnd waits for the client to be done with a stream, and frees it.
func (c *streamCourier) awaitEnd(stream network.MuxedStream, echo []byte, size int, written <-chan error) error {
	// After both closes a reset sends nothing, and after ours it leaves the client its data.
	defer func() { _ = stream.Reset() }()
	deadline := time.Now().Add(c.link.config.Timeout + transit(maxUnseen))
	_ = stream.SetReadDeadline(deadline) // A dead stream fails the read.
	err := readEcho(stream, echo)
	for done := false; err == nil && !done; {
		complete := len(written) > 0
		done, err = c.link.closing.await(stream, size, deadline)
		done = done || complete
	}
	return err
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
