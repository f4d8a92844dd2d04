package push

import (
	"sync/atomic"
	"time"

	"github.com/wakurouter/wakurouter/transport/internal/mux"
	"github.com/wakurouter/wakurouter/transport/internal/wire"
)

// route carries one protocol's pushes. It sets up each way on first use.
type route struct {
	kept *kept
	// watched is the kept stream once it has pushes that are tracked. It needs no lock.
	watched atomic.Pointer[watchedStream]
	direct  *mux.Courier
	streams *streamCourier
}

func (r *route) send(l *Link, protocol string, parcels []mux.Parcel) (int, error) {
	switch {
	case l.profile.loops:
		if r.kept == nil {
			r.kept = &kept{watched: &r.watched}
		}
		return r.kept.send(l, protocol, parcels)
	case l.muxed == nil:
		return r.ordinary(l, protocol).Send(parcels, l.profile.window)
	case r.direct == nil:
		r.direct = l.muxed.NewCourier(protocol, func(parcel mux.Parcel) { l.turnedDown(protocol, parcel) }, l.streamClosed)
	}
	return r.direct.Send(parcels, l.profile.window)
}

func (r *route) ordinary(l *Link, protocol string) *streamCourier {
	if r.streams == nil {
		r.streams = newStreamCourier(l, protocol)
	}
	return r.streams
}

func (l *Link) routeOf(protocol string) *route {
	if protocol == wire.LegacyFilterID {
		return &l.legacy
	}
	return &l.current
}

// closesStreams reports whether the client has ever closed a push stream.
func (l *Link) closesStreams() bool { return l.closing.closes.Load() }

func (l *Link) streamClosed(parcel mux.Parcel) {
	l.closing.noteClose()
	l.settle(parcel, nil)
}

// finish waits for the client to close its streams, which shows that it has read them.
func (r *route) finish(deadline time.Time) {
	if r.direct != nil {
		r.direct.Finish(deadline)
	}
	if r.streams != nil {
		r.streams.finish(deadline)
	}
	if r.kept != nil {
		r.kept.finish(deadline)
	}
}

func sizeOf(parcels []mux.Parcel) (size int) {
	for _, parcel := range parcels {
		size += len(parcel.Head) + len(parcel.Body)
	}
	return size
}
