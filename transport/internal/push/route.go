package push

import (
	"time"

	"github.com/wakurouter/wakurouter/transport/internal/mux"
)

// route carries one protocol's pushes. It sets up each way on first use.
type route struct {
	kept    *kept
	direct  *mux.Courier
	streams *streamCourier
}

func (r *route) send(l *Link, protocol string, parcels []mux.Parcel) (int, error) {
	switch {
	case l.profile.loops:
		if r.kept == nil {
			r.kept = new(kept)
		}
		return r.kept.send(l, protocol, parcels)
	// The streams from before a client named its agent count against its limit too.
	case l.muxed == nil || l.profile.resets || r.streams != nil && r.streams.unfinished() > 0:
		if r.streams == nil {
			r.streams = newStreamCourier(l, protocol)
		}
		return r.streams.Send(parcels, l.profile.window)
	default:
		if r.direct == nil {
			r.direct = l.muxed.NewCourier(protocol, func() {
				l.resets.Add(1)
				l.noteLoss()
			})
		}
		return r.direct.Send(parcels, l.profile.window)
	}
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
