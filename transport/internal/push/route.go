package push

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/wakurouter/wakurouter/transport/internal/mux"
)

// courier sends each parcel on a stream of its own, as mux.Courier does.
type courier interface {
	Send(parcels []mux.Parcel, window int) (int, error)
	PeerCloses() bool
}

// keptStream carries parcel after parcel, as mux.Stream does.
type keptStream interface {
	network.MuxedStream
	Send(parcels []mux.Parcel) (int, error)
	Abandoned() bool
}

// route carries one protocol's pushes. It sets up each way on first use.
type route struct {
	courier courier
	kept    keptStream
}

func (r *route) send(l *Link, protocol string, parcels []mux.Parcel) (int, error) {
	if l.profile.loops {
		return r.sendOnKept(l, protocol, parcels)
	}
	switch {
	case r.courier != nil:
	case l.muxed != nil:
		r.courier = l.muxed.NewCourier(protocol, l.noteLoss)
	default:
		r.courier = newForeignCourier(l, protocol)
	}
	return r.courier.Send(parcels, l.profile.window)
}

// sendOnKept replaces a stream that the client has given up, as nwaku does with
// one that is idle for five minutes.
func (r *route) sendOnKept(l *Link, protocol string, parcels []mux.Parcel) (int, error) {
	if r.kept != nil {
		if !r.kept.Abandoned() {
			if sent, err := r.kept.Send(parcels); err == nil || sent > 0 || !r.kept.Abandoned() {
				return sent, r.dropAfter(err)
			}
		}
		_ = r.kept.Close() // It may have been reset already.
		r.kept = nil
	}
	kept, err := l.openKept(protocol)
	if err != nil {
		return 0, err
	}
	r.kept = kept
	sent, err := kept.Send(parcels)
	return sent, r.dropAfter(err)
}

// finish waits for the client to close its streams, which shows that it has read them.
func (r *route) finish(deadline time.Time) {
	if direct, is := r.courier.(*mux.Courier); is {
		direct.Finish(deadline)
	}
	if r.kept != nil {
		_ = r.kept.SetDeadline(deadline) // A dead stream ends the wait at once.
		_ = r.kept.CloseWrite()
		_, _ = io.Copy(io.Discard, r.kept)
		r.kept = nil
	}
}

// dropAfter gives up the stream after an error, which may have cut a frame short.
func (r *route) dropAfter(err error) error {
	if err != nil {
		_ = r.kept.Reset() // It cannot fail.
		r.kept = nil
	}
	return err
}

// openKept awaits the peer's consent, so that a refusal costs no push.
func (l *Link) openKept(protocol string) (keptStream, error) {
	if l.muxed == nil {
		return openForeignKept(l, protocol)
	}
	stream, err := l.muxed.Open()
	if err != nil {
		return nil, err
	}
	return stream, negotiate(stream, protocol, l.config.Timeout)
}

// negotiate resets the stream unless the peer accepts the protocol.
func negotiate(stream network.MuxedStream, protocol string, timeout time.Duration) error {
	greeting := mux.Greeting(protocol)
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
		if _, reset := errors.AsType[*network.StreamError](err); reset || !bytes.HasPrefix(greeting, answer[:n]) {
			return mux.ErrRefused
		}
		if greeting = greeting[n:]; err != nil && len(greeting) > 0 {
			return fmt.Errorf("negotiating a push stream: %w", err)
		}
	}
	return nil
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
