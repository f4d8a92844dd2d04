package mux

import (
	"bytes"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
)

const (
	// A stream that the peer has accepted and left open is reset after
	// firstGrace, or after laterGrace once that is known to be the peer's way.
	firstGrace = time.Second
	laterGrace = 20 * time.Millisecond
)

// post is a courier's stream that the peer has not finished with.
type post struct {
	id     streamID
	parcel Parcel
	// position is where the stream begins, so the peer's echo vouches for all before.
	position Position
	// echoed counts the bytes of the greeting that came back.
	echoed int
	// graceFrom is the connection's age when the last of them came, or when the peer passed the stream over.
	graceFrom time.Duration
}

func (k *Courier) find(id streamID) int {
	return slices.IndexFunc(k.posts, func(p post) bool { return p.id == id })
}

// reclaim resets the streams that the peer will never close, as js-libp2p does
// not, and returns the age at which the next is due, or zero. A reset that
// follows our close leaves the peer its data. A peer that does close streams is
// merely slow with those after the last it closed, and is waited for.
func (k *Courier) reclaim() (next time.Duration) {
	now, grace := k.conn.age(), k.grace
	k.posts = slices.DeleteFunc(k.posts, func(p post) bool {
		if p.echoed < len(k.greeting) || (k.lastClosed != 0 && p.id > k.lastClosed) {
			return false
		}
		if due := p.graceFrom + grace; now < due {
			if next == 0 || due < next {
				next = due
			}
			return false
		}
		if k.lastClosed == 0 {
			k.grace = laterGrace
		}
		k.conn.queue(frame{id: p.id, flags: flagReset}, nil)
		return true
	})
	return next
}

// passOver starts the grace anew for streams that a later one has overtaken. A peer
// that was paused may be just about to turn them down.
func (k *Courier) passOver(earlier []post) {
	for i := range earlier {
		if earlier[i].id > k.lastClosed {
			earlier[i].graceFrom = k.conn.heard
		}
	}
}

// Finish waits until the peer is done with every parcel, or the deadline.
func (k *Courier) Finish(deadline time.Time) {
	c := k.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	for inTime := true; inTime && c.err == nil && len(k.posts) > 0; {
		inTime = c.await(&c.progress, deadline)
	}
}

// handle acts on a frame from the peer, if it is for one of the posts.
func (k *Courier) handle(f frame, payload []byte) {
	i := k.find(f.id)
	if i < 0 {
		return
	}
	p := &k.posts[i]
	k.conn.noteReceived(p.position)
	awaited := k.greeting[p.echoed:]
	payload = payload[:min(len(payload), len(awaited))]
	agrees := bytes.HasPrefix(awaited, payload)
	accepted := agrees && len(payload) == len(awaited)
	p.echoed += len(payload)
	if accepted && len(payload) > 0 {
		k.accepted, p.graceFrom = true, k.conn.heard
		k.conn.progress.Broadcast()
	}
	switch {
	case agrees && f.flags&(flagClose|flagReset) == 0:
		return
	case accepted && f.flags&flagReset == 0:
		k.passOver(k.posts[:i])
		k.lastClosed, k.grace = max(k.lastClosed, f.id), firstGrace
		k.read(p.parcel)
	case !k.accepted:
		k.trouble = ErrRefused // Send is waiting, and has not sent the parcel.
	default:
		if k.inPieces != nil && k.inPieces.id == f.id {
			k.inPieces.reset(network.StreamNoError) // Send is still at it, and counts the loss.
		} else {
			k.lost(p.parcel)
		}
		if !agrees {
			k.trouble = ErrRefused
		} else if f.value == uint32(network.StreamResourceLimitExceeded) {
			k.trouble = ErrStalled
		}
	}
	k.posts = slices.Delete(k.posts, i, i+1)
	k.conn.progress.Broadcast()
}
