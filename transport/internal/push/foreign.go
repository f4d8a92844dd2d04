package push

import (
	"cmp"
	"errors"
	"io"
	"os"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/wakurouter/wakurouter/transport/internal/mux"
)

// foreignKept is a kept stream on a host that an embedder built with other muxers.
// A goroutine reads it, since that is the only way to learn of its end.
type foreignKept struct {
	network.MuxedStream
	timeout      time.Duration
	readDeadline time.Time
	// ended is closed once the client has closed or reset its side, as end says.
	ended chan struct{}
	end   error
	// broken is set once a write has met a reset.
	broken atomic.Bool
}

func newForeignKept(stream network.MuxedStream, timeout time.Duration) *foreignKept {
	k := &foreignKept{MuxedStream: stream, timeout: timeout, ended: make(chan struct{})}
	go func() {
		defer close(k.ended)
		k.end = cmp.Or(readToEnd(stream, time.Time{}), io.EOF)
	}()
	return k
}

func (k *foreignKept) Abandoned() bool {
	select {
	case <-k.ended:
		return true
	default:
		return k.broken.Load()
	}
}

func (k *foreignKept) ClosedByPeer() bool {
	select {
	case <-k.ended:
		return errors.Is(k.end, io.EOF) && !errors.Is(k.end, network.ErrReset)
	default:
		return false
	}
}

// Send writes up to a mux.ProgressStep together, so that an error leaves few pushes in doubt.
func (k *foreignKept) Send(parcels []mux.Parcel) (int, error) {
	var data []byte
	count := 0
	for _, parcel := range parcels {
		if count > 0 && len(data)+len(parcel.Head)+len(parcel.Body) > mux.ProgressStep {
			break
		}
		data, count = append(append(data, parcel.Head...), parcel.Body...), count+1
	}
	if err := mux.WriteSteadily(k.MuxedStream, data, k.timeout+transit(yamuxWindow)); err != nil {
		k.broken.Store(isTurnedDown(err))
		return 0, stalledIfLate(err)
	}
	return count, nil
}

// SetReadDeadline leaves the goroutine's read alone.
func (k *foreignKept) SetReadDeadline(deadline time.Time) error {
	k.readDeadline = deadline
	return nil
}

// Read waits for the stream's end, until the deadline.
func (k *foreignKept) Read([]byte) (int, error) {
	select {
	case <-k.ended:
		return 0, k.end
	case <-time.After(time.Until(k.readDeadline)):
		return 0, os.ErrDeadlineExceeded
	}
}
