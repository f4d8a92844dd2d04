package push

import (
	"errors"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/wakurouter/wakurouter/transport/internal/mux"
)

// maxIdle is under the five minutes after which nim-libp2p may reset a silent
// stream, and so lose a push that is on its way.
const maxIdle = 4 * time.Minute

// keptStream carries parcel after parcel, as mux.Stream does.
type keptStream interface {
	network.MuxedStream
	Send(parcels []mux.Parcel) (int, error)
	Abandoned() bool
	ClosedByPeer() bool
}

// watchedStream is a kept stream, and the tickets of the first and last push on it.
type watchedStream struct {
	keptStream
	firstTicket uint64
	lastTicket  atomic.Uint64
}

// kept sends all pushes on one stream, and replaces it when it may not be read any
// more. That cannot be seen of js-waku: its read loop ends on any error, and
// js-libp2p then discards what comes without a word. So its stream goes by age.
type kept struct {
	watched      *atomic.Pointer[watchedStream]
	stream       keptStream
	opened, used time.Time
	// size counts the bytes on the stream, and lastPushes those of its last write.
	size, lastPushes int
}

func (k *kept) send(l *Link, protocol string, parcels []mux.Parcel) (int, error) {
	now := time.Now()
	if k.stream != nil && !k.isSpent(l, now) {
		sent, err := k.write(parcels, now)
		if err == nil || sent > 0 || !k.stream.Abandoned() {
			return sent, k.dropAfter(err)
		}
	}
	if l.sendAgainIfAbandoned() {
		return 0, nil
	}
	if err := k.replace(l, protocol); err != nil || parcels[0].Ticket != 0 && !l.receipts.awaits(parcels[0].Ticket) {
		return 0, err // or earlier pushes must go again first
	}
	sent, err := k.write(parcels, k.opened)
	return sent, k.dropAfter(err)
}

func (k *kept) isSpent(l *Link, now time.Time) bool {
	return now.Sub(k.used) > maxIdle || l.profile.hidesFailure && now.Sub(k.opened) > l.config.Renewal || k.stream.Abandoned()
}

func (k *kept) write(parcels []mux.Parcel, now time.Time) (int, error) {
	sent, err := k.stream.Send(parcels)
	if sent > 0 {
		k.used, k.lastPushes, k.size = now, sent, min(k.size+sizeOf(parcels[:sent]), maxUnseen)
	}
	if sent > 0 && parcels[0].Ticket != 0 {
		if k.watched.Load() == nil {
			k.watched.Store(&watchedStream{keptStream: k.stream, firstTicket: parcels[0].Ticket})
		}
		k.watched.Load().lastTicket.Store(parcels[sent-1].Ticket)
	}
	return sent, err
}

// end returns the position after the last write.
func (k *kept) end(p prober) mux.Position {
	if own, is := k.stream.(*mux.Stream); is {
		return own.SentUpTo() // which takes no lock
	}
	return p.Position()
}

// replace keeps the pushes in order. The client's consent to the new stream comes
// after it has received all of the old one, and its close after it has read that.
func (k *kept) replace(l *Link, protocol string) error {
	old, patience := *k, l.config.Timeout+transit(k.size)
	watched := k.forget()
	if old.stream == nil {
		return k.open(l, protocol, patience)
	}
	// js-libp2p allows a protocol few streams, and frees one only at our reset.
	defer func() { _ = old.stream.Reset() }()
	gaveUp := old.stream.Abandoned()
	if gaveUp && time.Since(old.used) <= maxIdle && watched == nil {
		l.noteLosses(old.lastPushes) // It does not say how far it read.
	}
	_ = old.stream.CloseWrite() // It may have been reset.
	if err := k.open(l, protocol, patience); err != nil || gaveUp {
		return err
	}
	switch err := l.closing.await(old.stream, 0, time.Now().Add(l.config.Timeout)); {
	case err == nil, errors.Is(err, errLeftOpen):
	case watched == nil:
		l.noteLosses(old.lastPushes)
	case l.receipts.awaits(watched.lastTicket.Load()):
		l.sendAgain(watched.lastTicket.Load())
	}
	return nil
}

// forget lets go of the stream, and returns it if it was watched.
func (k *kept) forget() *watchedStream {
	*k = kept{watched: k.watched}
	return k.watched.Swap(nil)
}

// open awaits the client's consent, so that a refusal costs no push.
func (k *kept) open(l *Link, protocol string, patience time.Duration) error {
	stream, err := l.open(protocol)
	if err == nil {
		err = negotiate(stream, mux.Greeting(protocol), patience)
	}
	if err != nil {
		return err
	}
	if own, is := stream.(*mux.Stream); is {
		k.stream = own
	} else {
		k.stream = newForeignKept(stream, l.config.Timeout)
	}
	k.opened = time.Now()
	return nil
}

// dropAfter gives up the stream after an error, which may have cut a frame short.
func (k *kept) dropAfter(err error) error {
	if err != nil {
		_ = k.stream.Reset() // It cannot fail.
		k.forget()
	}
	return err
}

// finish waits for the client to close the stream, which shows that it has read it.
func (k *kept) finish(deadline time.Time) {
	if stream := k.stream; stream != nil {
		k.forget()
		_ = stream.CloseWrite()         // A dead stream ends the wait at once.
		_ = readToEnd(stream, deadline) // The node is leaving either way.
	}
}
