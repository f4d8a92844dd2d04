package push

import (
	"context"
	"io"
	"slices"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/wakurouter/wakurouter/transport/internal/mux"
)

// This file serves a host that an embedder built with other muxers. It uses
// ordinary streams, each with a goroutine that waits for its end.

// closeWait is how long a client that has never closed a push stream gets to.
const closeWait = time.Second

func (l *Link) openForeign(id string) (network.Stream, error) {
	ctx, cancel := context.WithTimeout(l.ctx, l.config.Timeout)
	defer cancel()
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

type foreignCourier struct {
	link     *Link
	protocol string
	greeting []byte
	// finished has a result for each of the open streams that has ended.
	finished chan error
	open     int
	accepted bool
	// closes is set once the client has closed a stream.
	closes atomic.Bool
}

func newForeignCourier(l *Link, protocol string) *foreignCourier {
	return &foreignCourier{link: l, protocol: protocol, greeting: mux.Greeting(protocol), finished: make(chan error, maxWindow)}
}

func (f *foreignCourier) Send(parcels []mux.Parcel, window int) (int, error) {
	for f.open >= window || len(f.finished) > 0 {
		f.open--
		if err := <-f.finished; err != nil {
			return 0, err
		}
	}
	stream, err := f.link.openForeign(f.protocol)
	if err != nil {
		return 0, err
	}
	echoed, greeting := !f.accepted, f.greeting
	if echoed { // The first push waits for the answer, so that a refusal costs none.
		if err := negotiate(stream, f.protocol, f.link.config.Timeout); err != nil {
			return 0, err
		}
		greeting = nil
	}
	_ = stream.SetDeadline(time.Now().Add(f.link.config.Timeout)) // A dead stream fails the write.
	if _, err := stream.Write(slices.Concat(greeting, parcels[0].Head, parcels[0].Body)); err != nil {
		_ = stream.Reset() // It cannot fail.
		return 0, stalledIfLate(err)
	}
	_ = stream.CloseWrite() // If the peer has reset it, the answer says so.
	f.accepted = true
	f.open++
	go func() { f.finished <- f.finish(stream, echoed) }()
	return 1, nil
}

func (f *foreignCourier) PeerCloses() bool { return f.closes.Load() }

// finish waits for the client to be done with a stream, and frees it.
func (f *foreignCourier) finish(stream network.Stream, echoed bool) error {
	defer func() { _ = stream.Reset() }() // After both closes it sends nothing.
	if !echoed {
		if err := readEcho(stream, f.greeting); err != nil {
			f.link.noteLoss()
			return stalledIfLate(err)
		}
	}
	closes := f.closes.Load()
	if !closes {
		_ = stream.SetReadDeadline(time.Now().Add(closeWait)) // A dead stream fails the read.
	}
	switch _, err := io.Copy(io.Discard, stream); {
	case err == nil:
		f.closes.Store(true)
	case !isTimeout(err):
		f.link.noteLoss()
	case closes:
		return mux.ErrStalled
	}
	return nil
}

type foreignKept struct {
	network.Stream
	timeout   time.Duration
	abandoned atomic.Bool
}

func openForeignKept(l *Link, protocol string) (keptStream, error) {
	stream, err := l.openForeign(protocol)
	if err != nil {
		return nil, err
	}
	if err := negotiate(stream, protocol, l.config.Timeout); err != nil {
		return nil, err
	}
	kept := &foreignKept{Stream: stream, timeout: l.config.Timeout}
	go func() {
		_, _ = io.Copy(io.Discard, stream) // Any end is the end.
		kept.abandoned.Store(true)
	}()
	return kept, nil
}

func (k *foreignKept) Abandoned() bool { return k.abandoned.Load() }

func (k *foreignKept) Send(parcels []mux.Parcel) (int, error) {
	var data []byte
	for _, parcel := range parcels {
		data = append(append(data, parcel.Head...), parcel.Body...)
	}
	_ = k.SetWriteDeadline(time.Now().Add(k.timeout)) // A dead stream fails the write.
	if _, err := k.Write(data); err != nil {
		if !isTimeout(err) {
			k.abandoned.Store(true)
		}
		return 0, stalledIfLate(err)
	}
	return len(parcels), nil
}
